/* The kernel's view of the least-distance problem. */
static tables problem_of(const ${name}_state *state) {
    tables problem = {
        .count = &table_counts,
        .tolerance = &table_tolerances,
        .status = state->conflict,
        .shortcut = &table_shortcuts,
        .scale = table_scale,
        .of_theta = table_of_theta,
        .rows = table_rows,
        .columns = table_columns,
        .outputs = table_outputs,
        .lower = state->lower,
        .upper = state->upper,
        .sizes = table_sizes,
        .movable = table_movable,
        .extent = state->extent,
        .equality_size = table_equality_size,
    };
    return problem;
}

