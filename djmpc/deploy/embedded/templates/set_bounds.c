
int ${name}_set_bounds(${name}_state *state, int constraint, const double *lower, const double *upper) {
    if (constraint < 0 || constraint >= CONSTRAINTS || !lower || !upper)
        return ${NAME}_INVALID_BOUNDS;
    int width = table_width[constraint], given = PREVIEW * width;
    for (int at = 0; at < given; at++)
        if (!(lower[at] <= upper[at] && lower[at] <= DBL_MAX && upper[at] >= -DBL_MAX))
            return ${NAME}_INVALID_BOUNDS;
    for (int at = 0; at < HORIZON * width; at++) {
        int stated = table_first_row[constraint] + at;
        if (table_unbounded[stated]) continue;
        state->stated[stated] = lower[at % given];
        state->stated[STATED + stated] = upper[at % given];
    }
    refresh_ranges(state);
    refresh_rows(state);
    outdate_plan(state);
    return STATUS_SOLVED;
}
