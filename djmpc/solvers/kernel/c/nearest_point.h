/* The point of a polyhedron that is nearest to a far aim, as in nearest_point.py. */
#ifndef DJMPC_NEAREST_POINT_H
#define DJMPC_NEAREST_POINT_H

#include "active_set.h"

/* `Polyhedron.counts`. */
typedef struct {
    int32_t rows, variables, iteration_limit;
} polyhedron_counts;

typedef struct {
    const polyhedron_counts *count;
    const tolerances *tolerance;
    const real *rows;          /* [rows][variables] */
    const real *columns;       /* [variables][rows] */
    const real *movable;       /* [rows] */
    const real *lower, *upper; /* [rows] */
} polyhedron;

/* The polyhedron as it is seen from `centre`. It takes 3 rows from the workspace. */
static inline least_distance seen_from(const polyhedron *region, const real *centre,
                                       real **workspace) {
    int rows = region->count->rows, variables = region->count->variables;
    real *lower = take(workspace, rows), *upper = take(workspace, rows);
    real *size = take(workspace, rows);
    combine(size, centre, (block){region->columns, rows, variables, rows}, NULL);
    for (int row = 0; row < rows; row++) {
        lower[row] = region->lower[row] - size[row];
        upper[row] = region->upper[row] - size[row];
    }
    fill(size, largest(centre, variables), rows);
    least_distance problem = {
        .columns = region->columns,
        .lower = lower,
        .upper = upper,
        .size = size,
        .movable = region->movable,
        .extent = 0, /* Rounding is the only excuse for a violated row. */
        .tolerance = *region->tolerance,
        .iteration_limit = region->count->iteration_limit,
    };
    return problem;
}

/* Solve for the change of the multipliers `by_row`, and return the status. */
static int correct(const polyhedron *region, const real *aim, const real *by_row, iterate *point,
                   real *found, real *workspace) {
    working_set *set = &point->set;
    real *pull = take(&workspace, set->variables);
    for (int slot = 0; slot < set->count; slot++) workspace[slot] = by_row[set->kept.row[slot]];
    fill(pull, 0, set->variables);
    combine_active(set, workspace, pull);
    for (int i = 0; i < set->variables; i++) found[i] = aim[i] + pull[i];
    least_distance problem = seen_from(region, found, &workspace);

    for (int slot = 0; slot < set->count; slot++)
        workspace[slot] = active_bound(&problem, set, slot);
    nearest(set, workspace, point->v, point->multipliers);
    for (int slot = 0; slot < set->count; slot++)
        point->multipliers[slot] += by_row[set->kept.row[slot]];
    point->iterations = 0;
    for (int wrong, slot; (slot = most_negative(&problem, point, &wrong)) >= 0;)
        release(point, slot, workspace);
    int status = add_violated_rows(&problem, point, workspace);
    if (status != STATUS_SOLVED) return status;

    add_scaled(found, 1, point->v, set->variables);
    add_scaled(point->v, 1, pull, set->variables); /* What the whole multipliers stand for. */
    problem.extent = REAL_INFINITY; /* The next correction removes a small miss. */
    return accurate(&problem, point, workspace) ? STATUS_SOLVED : STATUS_INACCURATE;
}

/* The workspace holds 7 rows and 7 variables. */
static inline outcome nearest_point(const polyhedron *region, const real *aim, warm_start kept,
                                    real *multipliers, real *found, real *workspace) {
    int rows = region->count->rows, variables = region->count->variables;
    iterate point = {.set = {.kept = kept, .matrix = region->rows}};
    point.set.rows = rows;
    point.set.variables = variables;
    point.v = take(&workspace, variables);
    point.multipliers = take(&workspace, variables);
    point.values = take(&workspace, rows);
    resume(&point.set);

    outcome result = {.iterations = 0};
    for (int warm = point.set.count > 0; warm >= 0; warm--) {
        result.status = correct(region, aim, multipliers, &point, found, workspace);
        result.iterations += point.iterations;
        if (result.status == STATUS_SOLVED) break;
        clear(&point.set);
        fill(found, 0, variables);
    }
    fill(multipliers, 0, rows);
    for (int slot = 0; slot < point.set.count; slot++)
        multipliers[kept.row[slot]] = point.multipliers[slot];
    return result;
}

#endif
