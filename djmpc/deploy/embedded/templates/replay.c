int ${name}_self_test(${name}_state *state, int *most_iterations) {
    *most_iterations = 0;
    ${name}_init(state, table_u_past, table_y_past);
    for (int k = 0; k < SAMPLES; k++) {
        int row = table_reference_row[k];
        const double *u_reference = table_u_reference + row * INPUTS;
        const double *y_reference = table_y_reference + row * OUTPUTS;
        double u[INPUTS];
${set_price}        if (${name}_step(state, u_reference, y_reference, u) != table_status[k]) return k + 1;
        for (int i = 0; i < INPUTS; i++) {
            double error = u[i] - table_answer[k * INPUTS + i];
            if (!(-table_tolerance[i] <= error && error <= table_tolerance[i])) return k + 1;
        }
        if (state->iterations > *most_iterations) *most_iterations = (int)state->iterations;
        ${name}_observe(state, table_applied + k * INPUTS, table_measured + k * OUTPUTS);
    }
    return 0;
}
