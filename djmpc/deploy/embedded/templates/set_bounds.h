
/* The constraints whose bounds may change. */
enum {
${constraints}
};

/* Replace a constraint's bounds from now on. Each has ${NAME}_PREVIEW rows, and INFINITY or
 * -INFINITY where there is none. Returns 0, or ${NAME}_INVALID_BOUNDS and changes nothing. */
int ${name}_set_bounds(${name}_state *state, int constraint, const double *lower, const double *upper);
