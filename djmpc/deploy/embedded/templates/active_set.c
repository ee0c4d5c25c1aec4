/* One solve by the dual active-set method. */
static outcome optimise(${name}_state *state, const real *theta, real *solution, real *workspace) {
    tables problem = problem_of(state);
    real *affine = take(&workspace, affine_length(problem.count));
    affine_part(&problem, theta, affine);
    outcome found = solve(&problem, theta, affine, plan_of(state).warm, workspace);
    if (found.status == STATUS_SOLVED) copy(solution, affine + ROWS, DISTINCT);
    return found;
}
