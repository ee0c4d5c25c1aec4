/* Between the caller's units and the kernel's standard ones. Channels are the inputs, and then the
 * outputs. The operating point is taken off in double, so that float loses no digits to it. */

enum { CHANNELS = INPUTS + OUTPUTS, PLANNED = HORIZON * INPUTS };
enum { LOWER, UPPER };

static real rounded(double value) {
    if (value > REAL_LARGEST) return REAL_INFINITY;
    return value < -REAL_LARGEST ? -REAL_INFINITY : (real)value;
}

static real standardised(int channel, double value) {
    return rounded((value - table_centre[channel]) / table_unit[channel]);
}

static double restored(int channel, real value) {
    return table_centre[channel] + table_unit[channel] * (double)value;
}

/* The kernel's views of the tables and the state. They are made at each call, so that neither
 * holds a pointer. */

static filter filter_of(void) {
    filter table = {&table_shape, table_averaging, table_gain, table_possible, table_usual};
    return table;
}

static window window_of(${name}_state *state) {
    window past = {state->past_u, state->past_y, state->gaps};
    return past;
}

static plan plan_of(${name}_state *state) {
    plan last = {
        .warm = {state->basis, state->row, state->side, state->slot},
        .inputs = state->planned,
        .violation = state->violation,
        .age = state->age,
        .outputs = state->workspace, /* None are kept. */
    };
    return last;
}

/* Its problem only gives the lengths of theta and of a plan. */
static record record_of(const ${name}_state *state) {
    static const counts lengths = {.parameters = PARAMETERS, .outputs = PLANNED};
    static const int32_t sound = STATUS_SOLVED;
    record law = {
        .size = &table_shape,
        .problem = {.count = &lengths, .tolerance = &table_tolerances},
        .status = &sound,
        .shift = table_shift,
        .window_residual = table_window_residual,
        .window_size = table_window_size,
        .input_range = state->input_range,
        .rate_range = state->rate_range,
        .travel = table_travel,
        .given = table_given,
        .overflow = table_overflow,
    };
    return law;
}

/* With several steps a solve, the next step then solves. */
static void outdate_plan(${name}_state *state) {
    if (table_shape.steps_per_solve > 1) *state->age = HORIZON;
}

/* Bounds. The state keeps them as they were stated, and the kernel's follow from those. */

static double within_limits(double value, double lower, double upper) {
    value = value > lower ? value : lower;
    return value < upper ? value : upper;
}

/* The tightest hard bound of a kind on entry `at` of a plan. */
static double tightest(const ${name}_state *state, int kind, int side, int at) {
    double found = (double)(side == LOWER ? -INFINITY : INFINITY);
    for (int constraint = 0; constraint < CONSTRAINTS; constraint++) {
        if (table_kind[constraint] != kind) continue;
        double limit = state->stated[side * STATED + table_first_row[constraint] + at];
        if (side == LOWER ? limit > found : limit < found) found = limit;
    }
    return found;
}

static void refresh_ranges(${name}_state *state) {
    for (int side = LOWER; side <= UPPER; side++)
        for (int at = 0; at < PLANNED; at++) {
            double limit = tightest(state, ON_INPUTS, side, at);
            double rate = tightest(state, ON_RATES, side, at);
            state->input_range[side * PLANNED + at] = standardised(at % INPUTS, limit);
            state->rate_range[side * PLANNED + at] = rounded(rate / table_unit[at % INPUTS]);
        }
}

/* Stated rows that a move block makes equal share one row of the problem. */
static void refresh_rows(${name}_state *state) {
    fill(state->lower, -REAL_INFINITY, ROWS);
    fill(state->upper, REAL_INFINITY, ROWS);
    for (int stated = 0; stated < STATED; stated++) {
        int row = table_shared_row[stated];
        double lower = (state->stated[stated] - table_level[row]) / table_row_unit[row];
        double upper = (state->stated[STATED + stated] - table_level[row]) / table_row_unit[row];
        state->lower[row] = greater(state->lower[row], rounded(lower));
        state->upper[row] = lesser(state->upper[row], rounded(upper));
    }
    real extent = 0;
    *state->conflict = STATUS_SOLVED;
    for (int row = 0; row < ROWS; row++) {
        if (table_movable[row] == 0) {
            state->lower[row] -= *table_constant_slack;
            state->upper[row] += *table_constant_slack;
        } else {
            if (is_finite(state->lower[row])) extent = greater(extent, absolute(state->lower[row]));
            if (is_finite(state->upper[row])) extent = greater(extent, absolute(state->upper[row]));
        }
        if (state->lower[row] > state->upper[row]) *state->conflict = STATUS_INFEASIBLE;
    }
    *state->extent = extent > 0 ? extent : REAL_INFINITY;
}

${solver}
/* Fill a channel's first window, with its latest good reading in place of bad ones, as
 * `Sensors.mended` does. Returns its gap. */
static int32_t first_readings(int channel, const double *given, real *column, int width) {
    filter table = filter_of();
    real centre = table_usual[channel];
    real closest = REAL_INFINITY;
    for (int row = 0; row < LAG; row++) {
        real reading = standardised(channel, given[row * width]);
        if (accepts(&table, channel, reading, REAL_INFINITY))
            closest = lesser(closest, absolute(reading - centre));
        column[row * width] = reading;
    }
    int latest = LAG - 1;
    while (latest >= 0 && !accepts(&table, channel, column[latest * width], closest)) latest--;
    real stand_in = latest < 0 ? centre : column[latest * width];
    for (int row = 0; row < LAG; row++)
        if (!accepts(&table, channel, column[row * width], closest)) column[row * width] = stand_in;
    return latest < 0 ? NEVER_READ : LAG - 1 - latest;
}

void ${name}_init(${name}_state *state, const double *u_past, const double *y_past) {
    memset(state, 0, sizeof *state);
    memcpy(state->stated, table_stated, sizeof table_stated);
    refresh_ranges(state);
    refresh_rows(state);
    *state->age = HORIZON;
    for (int i = 0; i < INPUTS; i++) {
        state->gaps[i] = first_readings(i, u_past + i, state->past_u + i, INPUTS);
        int last = (LAG - 1) * INPUTS + i;
        state->applied[i] = state->gaps[i] ? restored(i, state->past_u[last]) : u_past[last];
    }
    for (int i = 0; i < OUTPUTS; i++)
        state->gaps[INPUTS + i] = first_readings(INPUTS + i, y_past + i, state->past_y + i, OUTPUTS);
}

/* A plan may go on while each reference begins as the last one said it would. The state keeps what
 * was said of this sample and of the next, for the channels and then the prices. */
static void announce(${name}_state *state, const double *rows, int first, int width) {
    double *now = state->announced + first, *next = now + CHANNELS + INPUTS;
    for (int i = 0; i < width; i++) {
        double value = rows ? rows[i] : 0;
        if (value != now[i]) outdate_plan(state);
        now[i] = value;
        next[i] = rows && PREVIEW > 1 ? rows[width + i] : value;
    }
}

static void take_references(${name}_state *state, const double *u_reference,
                            const double *y_reference) {
    announce(state, u_reference, 0, INPUTS);
    announce(state, y_reference, INPUTS, OUTPUTS);
    real *target = state->targets;
    for (int at = 0; at < PREVIEW * INPUTS; at++) {
        double by_default = table_given[at % INPUTS] ? state->applied[at % INPUTS] : 0;
        *target++ = standardised(at % INPUTS, u_reference ? u_reference[at] : by_default);
    }
    for (int at = 0; at < PREVIEW * OUTPUTS; at++)
        *target++ = standardised(INPUTS + at % OUTPUTS, y_reference ? y_reference[at] : 0);
}

/* Like `replan`, for a solution that holds each block's input once. */
static outcome solve_and_adopt(${name}_state *state, const record *law, const plan *last) {
    real *workspace = state->workspace;
    real *theta = take(&workspace, PARAMETERS);
    real *solution = take(&workspace, DISTINCT);
    window past = window_of(state);
    gather_parameter(law, past, state->targets, theta);
    outcome found = {.status = STATUS_NOT_FINITE};
    if (longest_gap(law, past) < NEVER_READ) found.status = check_parameter(law, theta, workspace);
    if (found.status == STATUS_SOLVED) found = optimise(state, theta, solution, workspace);
    if (found.status != STATUS_SOLVED) return found;
    for (int at = 0; at < PLANNED; at++) workspace[at] = solution[table_shared_input[at]];
    adopt(law, workspace, last);
    return found;
}

/* An input in the caller's units, where rounding must not take it across a bound. */
static double delivered(const ${name}_state *state, int at, real standard) {
    double last = state->applied[at % INPUTS];
    double slowest = last + tightest(state, ON_RATES, LOWER, at);
    double fastest = last + tightest(state, ON_RATES, UPPER, at);
    double lowest = tightest(state, ON_INPUTS, LOWER, at);
    double highest = tightest(state, ON_INPUTS, UPPER, at);
    double value = within_limits(restored(at % INPUTS, standard), slowest, fastest);
    return within_limits(value, lowest, highest);
}

int ${name}_step(${name}_state *state, const double *u_reference, const double *y_reference, double *u) {
    record law = record_of(state);
    window past = window_of(state);
    plan last = plan_of(state);
    take_references(state, u_reference, y_reference);
    outcome found = {.status = STATUS_SOLVED};
    if (is_due(&law, past, &last)) found = solve_and_adopt(state, &law, &last);
    state->iterations = found.iterations;

    real *standard = state->workspace;
    present_input(&law, past, &last, found.status, state->targets, standard);
    int on_course = found.status == STATUS_SOLVED && is_in_force(&law, past, &last);
    int first = on_course ? *state->age * INPUTS : 0;
    for (int i = 0; i < INPUTS; i++) {
        int measured = u_reference && table_given[i] && is_finite(state->targets[i]);
        u[i] = measured ? u_reference[i] : delivered(state, first + i, standard[i]);
    }
    int lost = found.status == STATUS_SOLVED && longest_gap(&law, past) > table_shape.patience;
    return lost ? STATUS_SENSOR_LOST : found.status;
}

void ${name}_observe(${name}_state *state, const double *u, const double *y) {
    filter table = filter_of();
    real *workspace = state->workspace;
    real *sample = take(&workspace, CHANNELS);
    fill(sample, (real)NAN, CHANNELS);
    for (int i = 0; u && i < INPUTS; i++) sample[i] = standardised(i, u[i]);
    for (int i = 0; y && i < OUTPUTS; i++) sample[INPUTS + i] = standardised(INPUTS + i, y[i]);
    take_in(&table, sample, sample + INPUTS, window_of(state), workspace);
    for (int i = 0; u && i < INPUTS; i++)
        if (state->gaps[i] == 0) state->applied[i] = u[i];
    for (int i = 0; i < CHANNELS + INPUTS; i++)
        state->announced[i] = state->announced[CHANNELS + INPUTS + i];
    if (*state->age < OLDEST_AGE) ++*state->age;
}

int ${name}_missing(const ${name}_state *state, int output) {
    return output < 0 || output >= OUTPUTS || state->gaps[INPUTS + output] > 0;
}

const char *${name}_status_name(int status) {
${status_names}
    return "unknown";
}
${setters}
