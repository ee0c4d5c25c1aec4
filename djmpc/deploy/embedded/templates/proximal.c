/* A singular cost is minimised by proximal steps, as in solvers/proximal.py. */

static real or_one(real size) { return size > 0 ? size : 1; }

/* The largest finite bound, in the units of the point. */
static real point_extent(const ${name}_state *state) {
    real extent = 0;
    for (int row = 0; row < ROWS; row++) {
        real lower = absolute(state->lower[row]), upper = absolute(state->upper[row]);
        real limit = greater(is_finite(lower) ? lower : 0, is_finite(upper) ? upper : 0);
        extent = greater(extent, table_row_scale[row] * limit);
    }
    return extent;
}

/* Move the state's point by one step. With a linear cost it aims `length` times its own size. */
static int move_point(${name}_state *state, const real *theta, const real *pull, real length,
                      real *workspace) {
    tables problem = problem_of(state);
    real *parameter = take(&workspace, PARAMETERS + POINT);
    real *affine = take(&workspace, affine_length(problem.count));
    real size = or_one(greater(point_extent(state), largest(state->point, POINT)));
    real stretch = FLAT ? length * size / or_one(largest(pull, POINT)) : 1;
    copy(parameter, theta, PARAMETERS);
    for (int i = 0; i < POINT; i++) parameter[PARAMETERS + i] = state->point[i] - stretch * pull[i];
    affine_part(&problem, parameter, affine);
    int status = solve(&problem, parameter, affine, plan_of(state).warm, workspace).status;
    if (status == STATUS_SOLVED) copy(state->point, affine + ROWS, POINT);
    return status;
}

/* Whether the cost falls along this ray, and no row blocks it. Equalities follow the rows. */
static int is_endless(const ${name}_state *state, const real *pull, const real *ray) {
    real allowed = *table_settled * largest(ray, POINT);
    if (!(dot(pull, ray, POINT) < -SAFETY_FACTOR * allowed * largest(pull, POINT))) return 0;
    for (int i = 0; i < POINT; i++)
        if (absolute(dot(table_curvature + i * POINT, ray, POINT)) > allowed) return 0;
    for (int row = 0; row < WALLS; row++) {
        real value = dot(table_walls + row * POINT, ray, POINT);
        const real *limits = value > 0 ? state->upper : state->lower;
        if (absolute(value) > allowed && (row >= ROWS || is_finite(limits[row]))) return 0;
    }
    return 1;
}

/* Take long steps until they end. */
static outcome approach(${name}_state *state, const real *theta, const real *pull, real *workspace) {
    real *moved = take(&workspace, POINT);
    outcome found = {.status = STATUS_ITERATION_LIMIT};
    while (found.status == STATUS_ITERATION_LIMIT && found.iterations < MOST_STEPS) {
        copy(moved, state->point, POINT);
        found.status = move_point(state, theta, pull, *table_long_step, workspace);
        found.iterations++;
        if (found.status != STATUS_SOLVED) break;
        for (int i = 0; i < POINT; i++) moved[i] = state->point[i] - moved[i];
        real size = greater(point_extent(state), largest(state->point, POINT));
        if (largest(moved, POINT) <= *table_settled * size) break;
        found.status = is_endless(state, pull, moved) ? ${NAME}_UNBOUNDED : STATUS_ITERATION_LIMIT;
    }
    return found;
}

static outcome optimise(${name}_state *state, const real *theta, real *solution, real *workspace) {
    real *pull = take(&workspace, POINT);
    multiply(pull, (block){table_pull, PARAMETERS, POINT, PARAMETERS}, theta);
    outcome found = approach(state, theta, pull, workspace);
    for (int step = 0; step < LAST_STEPS && found.status == STATUS_SOLVED; step++)
        found.status = move_point(state, theta, pull, 1, workspace);
    if (found.status != STATUS_SOLVED) {
        fill(state->point, 0, POINT);
        return found;
    }
    for (int i = 0; i < DISTINCT; i++)
        solution[i] = dot(table_inputs_of_point + i * POINT, state->point, POINT) +
                      dot(table_inputs_of_theta + i * PARAMETERS, theta, PARAMETERS);
    return found;
}
