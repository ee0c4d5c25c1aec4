/* A cost with 1-norms is minimised by proximal steps on its dual, as in solvers/dual_search.py.
 * The kinks are the entries with a 1-norm, and then a slack for each row with bounds. */

enum { KINKS = ABSOLUTE + ROWS, ANSWERED = DISTINCT + RELATIONS };

/* What one solve works with. The first four are the state's point, and outlast the solve. */
typedef struct {
    real *theta, *r, *high, *multipliers;
    const real *target; /* the sample's theta */
    real reach;
    real *lower, *upper;            /* [ROWS]: infinite if far away */
    real *kink_lower, *kink_upper;  /* [KINKS] */
    real *side;                     /* [KINKS]: before the step */
    real *aim;                      /* [RELATIONS] */
    real *point;                    /* [DUAL] */
    real *moved, *direction;        /* [STACKED] */
} dual_search;

static real divisor(real size) { return size > 0 ? size : 1; }

static real rounding_of(real size) { return 10 * REAL_EPSILON * size; }

static real allowed_move(const dual_search *at, int relation) {
    return *table_residual * at->reach * table_row_size[relation];
}

static void times(real *product, const real *matrix, int rows, int columns, const real *vector) {
    multiply(product, (block){matrix, columns, rows, columns}, vector);
}

/* The coordinates in the subspace of a vector that has the leading `length` entries of r. */
static void into_subspace(real *coordinates, const real *vector, int length) {
    combine(coordinates, vector, (block){table_subspace, DUAL, length, DUAL}, NULL);
}

static real side_of(const ${name}_state *state, int kink) {
    int slot = state->slot[kink];
    return slot >= 0 && state->row[slot] == kink ? state->side[slot] : 0;
}

/* The arrays of a search from the state's point. */
static dual_search search_in(${name}_state *state, const real *target, real **workspace) {
    real *kept = state->point;
    dual_search at = {.target = target, .reach = 1};
    at.theta = take(&kept, PARAMETERS);
    at.r = take(&kept, STACKED);
    at.high = take(&kept, ROWS);
    at.multipliers = take(&kept, KINKS);
    at.lower = take(workspace, ROWS);
    at.upper = take(workspace, ROWS);
    at.kink_lower = take(workspace, KINKS);
    at.kink_upper = take(workspace, KINKS);
    at.side = take(workspace, KINKS);
    at.aim = take(workspace, RELATIONS);
    at.point = take(workspace, DUAL);
    at.moved = take(workspace, STACKED);
    at.direction = take(workspace, STACKED);
    fill(at.direction, 0, STACKED);
    for (int i = 0; i < PARAMETERS; i++)
        at.reach = greater(at.reach, absolute(table_per_theta[i] * target[i]));
    for (int row = 0; row < ROWS; row++) {
        real far = *table_far * at.reach * table_row_size[row];
        at.lower[row] = state->lower[row] > -far ? state->lower[row] : -REAL_INFINITY;
        at.upper[row] = state->upper[row] < far ? state->upper[row] : REAL_INFINITY;
    }
    return at;
}

/* Let each row keep one of its bounds, and set the step's aim and the bounds of its slopes. */
static void enter_orthant(${name}_state *state, dual_search *at) {
    times(at->aim, table_of_theta, RELATIONS, PARAMETERS, at->theta);
    add_scaled(at->aim, 1, at->r, RELATIONS);
    times(at->kink_lower, table_offsets, KINKS, PARAMETERS, at->theta);
    for (int kink = 0; kink < KINKS; kink++) {
        real offset = at->kink_lower[kink];
        real weight = kink < ABSOLUTE ? table_weights[kink] : 0;
        at->kink_lower[kink] = -weight - offset;
        at->kink_upper[kink] = weight - offset;
        at->side[kink] = side_of(state, kink);
    }
    for (int row = 0; row < ROWS; row++) {
        int kink = ABSOLUTE + row, has_lower = is_finite(at->lower[row]);
        int high = is_finite(at->upper[row]) && (at->high[row] != 0 || !has_lower);
        at->high[row] = (real)high;
        if (high) at->kink_lower[kink] = -REAL_INFINITY;
        if (!high && has_lower) at->kink_upper[kink] = REAL_INFINITY;
        if (high || has_lower) at->aim[row] -= high ? at->upper[row] : at->lower[row];
        if (at->side[kink] != 0) state->side[state->slot[kink]] = high ? -1 : 1;
    }
}

/* Solve a step's least-distance problem, and move r. */
static outcome dual_step(${name}_state *state, dual_search *at, real *workspace) {
    polyhedron region = {&table_polyhedron_counts, &table_tolerances, table_rows, table_columns,
                         table_lengths, at->kink_lower, at->kink_upper};
    real *aim = take(&workspace, DUAL);
    into_subspace(aim, at->aim, RELATIONS);
    warm_start kept = plan_of(state).warm;
    outcome found = nearest_point(&region, aim, kept, at->multipliers, at->point, workspace);
    for (int i = 0; i < STACKED; i++) {
        real r = dot(table_subspace + i * DUAL, at->point, DUAL) +
                 dot(table_origin + i * PARAMETERS, at->theta, PARAMETERS);
        at->moved[i] = r - at->r[i];
        at->r[i] = r;
    }
    return found;
}

/* Turn the rows that near their other bound. Returns whether the active rows are as they were. */
static int stays_on_face(const ${name}_state *state, dual_search *at) {
    int same = 1;
    for (int kink = 0; kink < KINKS; kink++) same &= at->side[kink] == side_of(state, kink);
    for (int row = 0; row < ROWS; row++) {
        real slack = at->multipliers[ABSOLUTE + row] / table_scale[ABSOLUTE + row];
        if (3 * absolute(slack) > 2 * (at->upper[row] - at->lower[row]) + allowed_move(at, row)) {
            at->high[row] = 1 - at->high[row];
            same = 0;
        }
    }
    return same;
}

static int rests(const dual_search *at, real leniency) {
    real size = greater(largest(at->aim, RELATIONS), largest(at->multipliers, KINKS));
    real rounding = 10 * rounding_of(size);
    for (int i = 0; i < RELATIONS; i++)
        if (!(absolute(at->moved[i]) <= leniency * allowed_move(at, i) + rounding)) return 0;
    return 1;
}

/* Go on by conjugate gradients, as far as the first row that is in the way. */
static void jump(const ${name}_state *state, dual_search *at, real *workspace) {
    real *further = take(&workspace, STACKED), *step = take(&workspace, DUAL);
    real *curved = at->direction + RELATIONS;
    int length = STACKED - RELATIONS;
    real overlap = dot(at->moved + RELATIONS, curved, length) / divisor(dot(curved, curved, length));
    for (int i = 0; i < STACKED; i++) at->direction[i] = at->moved[i] - overlap * at->direction[i];
    real slope = greater(dot(at->moved, at->direction, STACKED), 0);
    real farthest = 2 * *table_endless * at->reach / divisor(largest(at->direction, STACKED));
    real stretch = slope / divisor(greater(dot(curved, curved, length), slope / farthest));
    for (int i = 0; i < STACKED; i++) further[i] = stretch * at->direction[i] - at->moved[i];

    into_subspace(step, further, STACKED);
    real share = 1, rounding = rounding_of(largest(at->point, DUAL));
    real astray = *table_coarsest * largest(step, DUAL);
    for (int kink = 0; kink < KINKS; kink++) {
        real change = dot(table_rows + kink * DUAL, step, DUAL);
        if (side_of(state, kink) != 0) {
            if (absolute(change) > astray) share = 0;
            continue;
        }
        real value = dot(table_rows + kink * DUAL, at->point, DUAL);
        real room = change > 0 ? at->kink_upper[kink] - value : value - at->kink_lower[kink];
        room = greater(room, 0) + rounding;
        if (room < share * absolute(change)) share = room / absolute(change);
    }
    add_scaled(at->r, share, further, STACKED);
    if (share < 1) fill(at->direction, 0, STACKED);
}

static outcome find_multipliers(${name}_state *state, dual_search *at, real *workspace) {
    real *way_back = take(&workspace, PARAMETERS);
    subtract(way_back, at->theta, at->target, PARAMETERS);
    real left = 1, stride = *table_first_stride;
    outcome found = {.status = STATUS_ITERATION_LIMIT};
    while (found.status == STATUS_ITERATION_LIMIT && found.iterations < MOST_STEPS) {
        int arrived = left == 0;
        left = greater(left - stride, 0);
        for (int i = 0; i < PARAMETERS; i++) at->theta[i] = at->target[i] + left * way_back[i];
        enter_orthant(state, at);
        outcome step = dual_step(state, at, workspace);
        found.iterations++;
        int settled = stays_on_face(state, at) && arrived;
        if (step.status != STATUS_SOLVED)
            found.status = STATUS_INACCURATE;
        else if (largest(at->r, STACKED) > *table_endless * at->reach)
            found.status = STATUS_INFEASIBLE;
        else if (settled && rests(at, found.iterations > PATIENCE ? *table_leniency : 1))
            found.status = STATUS_SOLVED;
        else if (settled)
            jump(state, at, workspace);
        else
            fill(at->direction, 0, STACKED);
        real growth = CHANGES_A_STEP / (real)(step.iterations > 1 ? step.iterations : 1);
        stride = clip(stride * clip(growth, (real)0.5, MOST_GROWTH), *table_least_stride, 1);
    }
    return found;
}

/* Whether the rows' `values` keep all bounds, the far ones too, and the slopes their weights. */
static int passes_check(const ${name}_state *state, const dual_search *at, const real *values) {
    int good = 1;
    for (int i = 0; i < RELATIONS; i++) {
        real lower = i < ROWS ? state->lower[i] : 0, upper = i < ROWS ? state->upper[i] : 0;
        real allowed = table_tolerances.consistency * at->reach * table_row_size[i];
        good &= (lower - values[i] <= allowed) & (values[i] - upper <= allowed);
    }
    for (int kink = 0; kink < ABSOLUTE; kink++) {
        real slope = dot(table_rows + kink * DUAL, at->point, DUAL) +
                     dot(table_offsets + kink * PARAMETERS, at->theta, PARAMETERS);
        good &= absolute(slope) <= (1 + *table_coarsest) * table_weights[kink];
    }
    return good;
}

static outcome optimise(${name}_state *state, const real *theta, real *solution, real *workspace) {
    outcome found = {.status = *state->conflict};
    if (found.status != STATUS_SOLVED) return found;
    dual_search at = search_in(state, theta, &workspace);
    found = find_multipliers(state, &at, workspace);
    if (found.status == STATUS_SOLVED) {
        real *answer = take(&workspace, ANSWERED);
        for (int i = 0; i < ANSWERED; i++)
            answer[i] = dot(table_answer_of_kinks + i * KINKS, at.multipliers, KINKS) +
                        dot(table_answer_of_aim + i * RELATIONS, at.aim, RELATIONS) +
                        dot(table_answer_of_theta + i * PARAMETERS, theta, PARAMETERS);
        copy(solution, answer, DISTINCT);
        if (!passes_check(state, &at, answer + DISTINCT)) found.status = STATUS_INACCURATE;
    }
    if (found.status != STATUS_SOLVED && found.status != STATUS_ITERATION_LIMIT)
        fill(state->point, 0, PARAMETERS + STACKED);
    return found;
}
