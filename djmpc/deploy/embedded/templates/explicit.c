static real absolute(real x) { return x < 0 ? -x : x; }

static double clip(double x, double lower, double upper) {
    return x < lower ? lower : x > upper ? upper : x;
}

/* The product of a row with theta, or with `sizes` the sum of its terms' sizes. */
static real product(const real *rows, int row, const real *theta, int sizes) {
    real sum = 0;
    for (int k = 0; k < TERMS; k++) {
        real term = rows[(long)row * TERMS + k] * theta[k];
        sum += sizes ? absolute(term) : term;
    }
    return sum;
}

/* The region that theta is deepest in, so that rounding leaves no gap between two. Or -1. */
static int locate(const real *theta) {
    for (int i = 0; i < CONDITIONS; i++) {
        real residual = product(table_conditions, i, theta, 0);
        if (absolute(residual) > product(table_allowances, i, theta, 1)) return -1;
    }
    int best = 0;
    real least = 0;
    for (int region = 0; region < REGIONS; region++) {
        real excess = product(table_sides, region * SIDES, theta, 0);
        for (int i = 1; i < SIDES; i++) {
            real value = product(table_sides, region * SIDES + i, theta, 0);
            if (value > excess) excess = value;
        }
        if (region > 0 && excess >= least) continue;
        least = excess;
        best = region;
    }
    real size = 0;
    for (int i = 0; i < SIDES; i++) {
        real value = product(table_sides, best * SIDES + i, theta, 1);
        if (value > size) size = value;
    }
    return least <= *table_tolerance * size ? best : -1;
}

static int is_possible(int term, double value) {
    return table_lowest[term] <= value && value <= table_highest[term];
}

/* Write values to theta in standard units, from `first` on. Returns whether all are possible. */
static int gather(real *theta, int first, const double *values, int count) {
    for (int k = first; k < first + count; k++) {
        if (!is_possible(k, values[k - first])) return 0;
        theta[k] = (real)((values[k - first] - table_centre[k]) / table_unit[k]);
    }
    return 1;
}

/* The latest possible value of an input. */
static double last_input(const double *u_past, int input) {
    for (int row = LAG - 1; row >= 0; row--)
        if (is_possible(1 + input, u_past[row * INPUTS + input])) return u_past[row * INPUTS + input];
    return table_stand_in[input];
}

static int evaluate(const double *u_past, const double *y_past, const double *u_reference,
                    const double *y_reference, double *u) {
    const int references = 1 + LAG * (INPUTS + OUTPUTS);
    real theta[TERMS] = {1};
    int possible = gather(theta, 1, u_past, LAG * INPUTS) &&
                   gather(theta, 1 + LAG * INPUTS, y_past, LAG * OUTPUTS) &&
                   gather(theta, references, u_reference, INPUTS) &&
                   gather(theta, references + INPUTS, y_reference, OUTPUTS);
    int region = possible ? locate(theta) : -1;
    for (int i = 0; i < INPUTS; i++) {
        double last = last_input(u_past, i);
        double value = last;
        if (region >= 0) {
            double standard = (double)product(table_gains, region * INPUTS + i, theta, 0);
            value = table_centre[1 + i] + table_unit[1 + i] * standard;
        }
        value = clip(value, last + table_rate_range[i], last + table_rate_range[INPUTS + i]);
        value = clip(value, table_input_range[i], table_input_range[INPUTS + i]);
        u[i] = table_given[i] && is_possible(references + i, u_reference[i]) ? u_reference[i] : value;
    }
    return region;
}
