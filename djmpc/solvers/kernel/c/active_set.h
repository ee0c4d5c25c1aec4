/* One solve of a reduced problem for a parameter theta, as `ActiveSet` in active_set.py does it. */
#ifndef DJMPC_ACTIVE_SET_H
#define DJMPC_ACTIVE_SET_H

#include "dual_method.h"

/* `Counts` of tables.py. */
typedef struct {
    int32_t parameters, variables, rows, outputs, equalities, iteration_limit;
    int32_t triangular;
} counts;

/* `Transposed.shortcuts` of reduction.py. */
typedef struct {
    int32_t echoes;   /* the leading outputs that are the leading rows, times their scale */
    int32_t doubtful; /* the equalities, or 0 if no theta can break them */
} shortcuts;

/* `Tables` of tables.py. Each matrix but `rows` is transposed. */
typedef struct {
    const counts *count;
    const tolerances *tolerance;
    const int32_t *status;
    const shortcuts *shortcut;
    const real *scale;         /* [rows] */
    const real *of_theta;      /* [parameters][rows + outputs + equalities] */
    const real *rows;          /* [rows][variables] */
    const real *columns;       /* [variables][rows] */
    const real *outputs;       /* [variables][outputs] */
    const real *lower, *upper; /* [rows] */
    const real *sizes;         /* [parameters][rows] */
    const real *movable;       /* [rows] */
    const real *extent;
    const real *equality_size; /* [parameters] */
} tables;

typedef struct {
    int status, iterations;
} outcome;

/* A set that has yet to be given its arrays. */
static inline working_set empty_set(const counts *count, const real *matrix) {
    working_set set = {
        .matrix = matrix,
        .rows = count->rows,
        .variables = count->variables,
        .triangular = count->triangular,
    };
    return set;
}

/* The length of `of_theta`'s product with theta: the rows, outputs and equalities at v = 0. */
static inline int affine_length(const counts *count) {
    return count->rows + count->outputs + count->equalities;
}

/* The columns of `of_theta` that a solve needs: those of the rows, and those after the echoes. */
static inline block row_columns(const tables *table) {
    const counts *count = table->count;
    return (block){table->of_theta, affine_length(count), count->parameters, count->rows};
}

static inline block other_columns(const tables *table) {
    const counts *count = table->count;
    const shortcuts *shortcut = table->shortcut;
    block columns = row_columns(table);
    columns.entries += count->rows + shortcut->echoes;
    columns.length = count->outputs - shortcut->echoes + shortcut->doubtful;
    return columns;
}

static inline void affine_part(const tables *table, const real *theta, real *affine) {
    combine(affine, theta, row_columns(table), NULL);
    affine += table->count->rows + table->shortcut->echoes;
    combine(affine, theta, other_columns(table), NULL);
}

/* `affine_part` for TILE parameters that follow each other, as their results do. */
static inline void affine_parts(const tables *table, const real *thetas, real *affine) {
    int apart = affine_length(table->count);
    combine_tile(affine, apart, thetas, row_columns(table));
    affine += table->count->rows + table->shortcut->echoes;
    combine_tile(affine, apart, thetas, other_columns(table));
}

/* Whether residuals of linear conditions on theta are small beside their terms. */
static inline int consistent(const tables *table, const real *residuals, int conditions,
                             const real *size, const real *theta) {
    if (conditions == 0) return 1;
    real terms = 0;
    IN_ANY_ORDER(+, terms)
    for (int i = 0; i < table->count->parameters; i++) terms += size[i] * absolute(theta[i]);
    real allowed = table->tolerance->consistency * terms;
    int good = 1;
    for (int i = 0; i < conditions; i++) good &= absolute(residuals[i]) <= allowed;
    return good;
}

#define HAS_ROOM(lower, value, upper) \
    (((lower) <= (value)) & ((value) <= (upper)) & ((lower) < (upper)))

/* Whether the optimum without rows meets them all, and none is an equality. */
INLINED int inside(const tables *table, const real *offset) {
    const real *lower = table->lower, *upper = table->upper;
    int rows = table->count->rows;
    if (rows < LANES) {
        int good = 1;
        for (int row = 0; row < rows; row++) good &= HAS_ROOM(lower[row], offset[row], upper[row]);
        return good;
    }
    flags outside = {0};
    for (int row = 0; row < rows; row += LANES) {
        int at = within(row, rows);
        outside |= (flags)(HAS_ROOM(load(lower + at), load(offset + at), load(upper + at)) == 0);
    }
    return !any(outside);
}

/* 0 if v or the optimum without rows is so far away that its rounding blurs the bounds. */
static inline int keeps_digits(const least_distance *problem, const iterate *point,
                               const real *offset, real *restrict terms) {
    int rows = point->set.rows;
    for (int row = 0; row < rows; row++) terms[row] = problem->movable[row] * problem->size[row];
    real size = largest(terms, rows);
    for (int row = 0; row < rows; row++)
        terms[row] = problem->movable[row] * (offset[row] + point->values[row]);
    real reached = greater(largest(terms, rows), problem->extent);
    if (!(REAL_EPSILON * largest(point->v, point->set.width) <= problem->tolerance.error * reached))
        return 0;
    return problem->tolerance.violation * size <= problem->tolerance.consistency * reached;
}

/* The problem for this theta. It takes 3 rows and 1 parameters from the workspace. */
static inline least_distance shifted(const tables *table, const real *theta, const real *offset,
                                     real **workspace) {
    const counts *count = table->count;
    real *restrict lower = take(workspace, count->rows);
    real *restrict upper = take(workspace, count->rows);
    real *size = take(workspace, count->rows);
    real *terms = take(workspace, count->parameters);
    for (int row = 0; row < count->rows; row++) {
        lower[row] = table->lower[row] - offset[row];
        upper[row] = table->upper[row] - offset[row];
    }
    for (int i = 0; i < count->parameters; i++) terms[i] = absolute(theta[i]);
    combine(size, terms, (block){table->sizes, count->rows, count->parameters, count->rows}, NULL);
    least_distance problem = {
        .columns = table->columns,
        .lower = lower,
        .upper = upper,
        .size = size,
        .movable = table->movable,
        .extent = *table->extent,
        .tolerance = *table->tolerance,
        .iteration_limit = count->iteration_limit,
    };
    return problem;
}

/* Add the effect of v to the rows and outputs in `affine`. The workspace holds the outputs. */
static inline void move_to(const tables *table, const iterate *point, real *affine,
                           real *workspace) {
    const counts *count = table->count;
    int echoes = table->shortcut->echoes;
    block others = {table->outputs + echoes, count->outputs, point->set.width,
                    count->outputs - echoes};
    combine(workspace, point->v, others, NULL);
    add_scaled(affine, 1, point->values, count->rows);
    add_scaled(affine + count->rows + echoes, 1, workspace, others.length);
}

/* Search for the active rows, and add their effect to `affine`. A failure from a warm start is
 * tried again from none. */
static outcome search_rows(const tables *table, const real *theta, real *affine, warm_start kept,
                           real *workspace) {
    const counts *count = table->count;
    least_distance problem = shifted(table, theta, affine, &workspace);
    iterate point = {.set = empty_set(count, table->rows)};
    point.set.kept = kept;
    point.v = take(&workspace, count->variables);
    point.multipliers = take(&workspace, count->variables);
    point.values = take(&workspace, count->rows);
    resume(&point.set);

    outcome found = {.iterations = 0};
    for (int warm = point.set.count > 0; warm >= 0; warm--) {
        found.status = minimise(&problem, &point, workspace);
        found.iterations += point.iterations;
        if (found.status == STATUS_SOLVED && !keeps_digits(&problem, &point, affine, workspace))
            found.status = STATUS_INACCURATE;
        /* After the iteration limit the set is still valid, and the next sample goes on from it. */
        if (found.status == STATUS_SOLVED || found.status == STATUS_ITERATION_LIMIT) break;
        clear(&point.set);
    }
    if (found.status == STATUS_SOLVED) move_to(table, &point, affine, workspace);
    return found;
}

/* Solve, given the `affine_part` of theta, whose outputs become the solution's. The workspace
 * holds 7 rows, 6 variables, 1 parameters and 1 outputs. */
INLINED outcome solve(const tables *table, const real *theta, real *affine, warm_start kept,
                            real *workspace) {
    const counts *count = table->count;
    const real *residuals = affine + count->rows + count->outputs;
    outcome found = {.status = *table->status, .iterations = 0};
    if (found.status != STATUS_SOLVED) return found;
    if (!consistent(table, residuals, table->shortcut->doubtful, table->equality_size, theta))
        found.status = STATUS_INFEASIBLE;
    else if (!inside(table, affine))
        found = search_rows(table, theta, affine, kept, workspace);
    real *restrict outputs = affine + count->rows;
    for (int i = 0, echoes = table->shortcut->echoes; i < echoes; i++)
        outputs[i] = table->scale[i] * affine[i];
    return found;
}

#endif
