/* The dual active-set method of Goldfarb and Idnani (1983): min |v|^2 with lower <= M v <= upper.
 *
 * Its decisions and checks are those of dual_method.py, which is the reference.
 */
#ifndef DJMPC_DUAL_METHOD_H
#define DJMPC_DUAL_METHOD_H

#include "status.h"
#include "working_set.h"

/* `Tolerances` of tolerances.py. */
typedef struct {
    real violation, dependence, residual, consistency, error;
} tolerances;

typedef struct {
    const real *columns; /* [variables][rows]: M transposed */
    const real *lower, *upper;
    const real *size;    /* [rows]: of the terms that the bounds were computed from */
    const real *movable; /* [rows]: 0 for a row that is zero by construction, else 1 */
    real extent;
    tolerances tolerance;
    int iteration_limit;
} least_distance;

/* A point that is optimal for the rows of its working set. */
typedef struct {
    working_set set;
    real *v;           /* [variables] */
    real *multipliers; /* [variables], by slot */
    real *values;      /* [rows]: M v */
    real reach;        /* the largest entry of v */
    int iterations;
} iterate;

/* What the search for violated rows carries from one change of the set to the next. */
typedef struct {
    real *waived;    /* [rows]: violations put down to rounding */
    real *allowance; /* [rows]: of violation, before v's share; infinite if the row is active */
    int row;         /* that is being added, or -1 */
    real multiplier; /* that row's, so far */
} search;

static inline real active_bound(const least_distance *problem, const working_set *set, int slot) {
    int row = set->kept.row[slot];
    return set->kept.side[slot] > 0 ? problem->lower[row] : problem->upper[row];
}

/* The sign that a multiplier must have; 0 for an equality, which never leaves. */
static inline real orientation(const least_distance *problem, const working_set *set, int slot) {
    int row = set->kept.row[slot];
    return problem->upper[row] > problem->lower[row] ? set->kept.side[slot] : 0;
}

static inline real magnitude(const least_distance *problem, const iterate *point, int row) {
    return problem->size[row] + problem->movable[row] * point->reach;
}

/* What a row may miss by: errors in the data, which scale with the bounds, and rounding. */
static inline real uncertainty(const least_distance *problem, const iterate *point, int row) {
    real size = magnitude(problem, point, row);
    real data = problem->tolerance.residual * lesser(size, problem->extent);
    real settled = problem->tolerance.consistency * size;
    return (problem->movable[row] != 0 ? data : settled) + 10 * REAL_EPSILON * size;
}

/* The slot whose multiplier is furthest on the wrong side of zero, or -1; and how many are. */
static inline int most_negative(const least_distance *problem, const iterate *point, int *wrong) {
    int found = -1;
    real worst = 0;
    *wrong = 0;
    for (int slot = 0; slot < point->set.count; slot++) {
        real value = orientation(problem, &point->set, slot) * point->multipliers[slot];
        *wrong += value < 0;
        if (value < worst) {
            worst = value;
            found = slot;
        }
    }
    return found;
}

static inline void drop_slot(iterate *point, int slot, const real *products) {
    remove_slot(&point->set, slot, products);
    point->multipliers[slot] = point->multipliers[point->set.count];
}

/* Drop a row whose multiplier has the wrong sign, and move to the optimum without it. */
static inline void release(iterate *point, int slot, real *products) {
    const real *vector = basis_vector(&point->set, slot);
    coordinates_of(&point->set, vector, products);
    real step = -point->multipliers[slot] / products[slot];
    add_scaled(point->v, step, vector, point->set.width);
    add_scaled(point->multipliers, step, products, point->set.count);
    drop_slot(point, slot, products);
    point->iterations++;
}

/* Move to the optimum for the rows of the warm start that still belong. Returns whether it got
 * there within the limit. */
static inline int become_dual_feasible(const least_distance *problem, iterate *point,
                                       real *workspace) {
    working_set *set = &point->set;
    for (int slot = 0; slot < set->count; slot++)
        workspace[slot] = active_bound(problem, set, slot);
    nearest(set, workspace, point->v, point->multipliers);
    for (;;) {
        int wrong, slot = most_negative(problem, point, &wrong);
        if (slot < 0) return 1;
        if (point->iterations >= problem->iteration_limit) return 0;
        /* After a jump of the reference, starting afresh is cheaper than dropping rows in turn. A
         * tight limit needs the work of earlier samples, so then they are kept. */
        if (2 * wrong > set->count && problem->iteration_limit >= 2 * set->rows) {
            clear(set);
            fill(point->v, 0, set->variables);
            point->iterations++;
            return 1;
        }
        release(point, slot, workspace);
    }
}

/* Equalities come first even if they are met: the derivative needs them. */
static inline real allowance_of(const least_distance *problem, const search *state, int row) {
    int unsettled = (problem->lower[row] == problem->upper[row]) & (state->waived[row] == 0);
    real allowed = state->waived[row] + problem->tolerance.violation * problem->size[row];
    return unsettled ? -REAL_INFINITY : allowed;
}

static inline void evaluate(const least_distance *problem, iterate *point) {
    const working_set *set = &point->set;
    block columns = {problem->columns, set->rows, set->width, set->rows};
    combine(point->values, point->v, columns, NULL);
    point->reach = largest(point->v, set->width);
}

/* The row to add next, or -1. */
static inline int most_violated(const least_distance *problem, const iterate *point,
                                const search *state, real *restrict margins) {
    int rows = point->set.rows;
    real rounding = problem->tolerance.violation * point->reach;
    for (int row = 0; row < rows; row++) {
        real value = point->values[row];
        real room = lesser(value - problem->lower[row], problem->upper[row] - value);
        margins[row] = room + state->allowance[row] + problem->movable[row] * rounding;
    }
    real worst = least(margins, rows);
    if (worst < 0)
        for (int row = 0; row < rows; row++)
            if (margins[row] == worst) return row;
    return -1;
}

/* The slot whose multiplier first reaches zero before the new row's has grown by `step`, or -1.
 * The step is shortened to that point. */
static inline int first_to_leave(const least_distance *problem, const iterate *point,
                                 const split *parts, real side, real *step) {
    real rounding = 10 * REAL_EPSILON * parts->weight;
    int leaving = -1;
    for (int slot = 0; slot < point->set.count; slot++) {
        real sign = orientation(problem, &point->set, slot);
        real decrease = side * sign * parts->combination[slot];
        real left = greater(sign * point->multipliers[slot], 0);
        if ((decrease > rounding) & (left < *step * decrease)) {
            *step = left / decrease;
            leaving = slot;
        }
    }
    return leaving;
}

/* How far a row that depends on the active ones may be from its bound by their errors alone. */
static inline real inherited_error(const least_distance *problem, const iterate *point,
                                   const split *parts, int row) {
    real error = uncertainty(problem, point, row) + REAL_TINY;
    for (int slot = 0; slot < point->set.count; slot++) {
        real own = uncertainty(problem, point, point->set.kept.row[slot]);
        error += absolute(parts->combination[slot]) * own;
    }
    return error;
}

/* Move towards the violated row until it joins the set, or another row has to leave. Returns 0 if
 * neither can happen, which proves the problem infeasible. The workspace holds 4 variables. */
static inline int advance(const least_distance *problem, iterate *point, search *state,
                          real *workspace) {
    working_set *set = &point->set;
    int row = state->row;
    real below = problem->lower[row] - point->values[row];
    real above = point->values[row] - problem->upper[row];
    real side = below > above ? 1 : -1;
    real gap = greater(greater(below, above), 0);
    point->iterations++;

    split parts;
    parts.combination = take(&workspace, set->variables);
    parts.direction = take(&workspace, set->variables);
    split_row(set, row, &parts, workspace);
    real resolution = problem->tolerance.dependence + 10 * REAL_EPSILON * parts.weight;
    int independent = parts.square > resolution * resolution;

    if (!independent && state->multiplier == 0) {
        real error = inherited_error(problem, point, &parts, row);
        if (gap <= error) {
            state->waived[row] = error;
            state->allowance[row] = allowance_of(problem, state, row);
            state->row = -1;
            return 1;
        }
    }

    real length = independent ? gap / parts.square : REAL_INFINITY;
    int leaving = first_to_leave(problem, point, &parts, side, &length);
    int blocked = leaving >= 0;
    if (!blocked && !independent) return 0;

    real step = side * length;
    if (independent) add_scaled(point->v, step, parts.direction, set->width);
    add_scaled(point->multipliers, -step, parts.combination, set->count);
    state->multiplier += step;
    if (blocked) {
        int released = set->kept.row[leaving];
        state->allowance[released] = allowance_of(problem, state, released);
        coordinates_of(set, basis_vector(set, leaving), workspace);
        drop_slot(point, leaving, workspace);
        point->values[row] = dot(matrix_row(set, row), point->v, set->width);
        point->reach = largest(point->v, set->width);
        return 1;
    }
    point->multipliers[set->count] = state->multiplier;
    insert(set, row, side, &parts);
    state->allowance[row] = REAL_INFINITY;
    state->row = -1;
    state->multiplier = 0;
    evaluate(problem, point);
    return 1;
}

/* Check the optimality conditions against M itself, so that drift in the basis shows. NaN fails. */
static inline int accurate(const least_distance *problem, const iterate *point, real *spanned) {
    const working_set *set = &point->set;
    int good = 1;
    for (int slot = 0; slot < set->count; slot++) {
        int row = set->kept.row[slot];
        real miss = absolute(point->values[row] - active_bound(problem, set, slot));
        real rounding = 10 * problem->tolerance.violation * magnitude(problem, point, row);
        good &= miss - (uncertainty(problem, point, row) + rounding) <= 0;
    }
    real allowed = problem->tolerance.residual * largest(point->multipliers, set->count);
    combine_active(set, point->multipliers, spanned);
    for (int i = 0; i < set->width; i++)
        good &= absolute(spanned[i] - point->v[i]) - allowed <= 0;
    return good;
}

/* Add rows until none is violated, and return the status. The workspace holds 2 rows, and then 1
 * rows or 4 variables. */
INLINED int add_violated_rows(const least_distance *problem, iterate *point, real *workspace) {
    const working_set *set = &point->set;
    search state = {.row = -1, .multiplier = 0};
    state.waived = take(&workspace, set->rows);
    state.allowance = take(&workspace, set->rows);
    fill(state.waived, 0, set->rows);
    for (int row = 0; row < set->rows; row++)
        state.allowance[row] = allowance_of(problem, &state, row);
    for (int slot = 0; slot < set->count; slot++)
        state.allowance[set->kept.row[slot]] = REAL_INFINITY;

    evaluate(problem, point);
    for (;;) {
        if (state.row < 0) state.row = most_violated(problem, point, &state, workspace);
        if (state.row < 0) return STATUS_SOLVED;
        if (point->iterations >= problem->iteration_limit) return STATUS_ITERATION_LIMIT;
        if (!advance(problem, point, &state, workspace)) return STATUS_INFEASIBLE;
    }
}

/* Solve from the set of `point`, and return the status. The workspace holds 3 rows and 4
 * variables. */
static inline int minimise(const least_distance *problem, iterate *point, real *workspace) {
    point->iterations = 0;
    if (!become_dual_feasible(problem, point, workspace)) return STATUS_ITERATION_LIMIT;
    int status = add_violated_rows(problem, point, workspace);
    if (status != STATUS_SOLVED) return status;
    return accurate(problem, point, workspace) ? STATUS_SOLVED : STATUS_INACCURATE;
}

#endif
