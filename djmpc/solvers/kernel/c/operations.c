/* What Python calls. This file is compiled for each precision and each set of vector instructions,
 * and DJMPC_VARIANT ends the names that it exports.
 *
 * Each struct of a call lists its buffers in the order in which Python passes them.
 */
#include "batch.h"
#include "factorisations.h"
#include "nearest_point.h"
#include "sample.h"

#define JOINED(name, variant) djmpc_##name##_##variant
#define NAMED(name, variant) JOINED(name, variant)
#define EXPORTED(name) NAMED(name, DJMPC_VARIANT)
#define BUFFERS(call) ((int)(sizeof(call) / sizeof(void *)))

typedef struct {
    const struct {
        int32_t rows, length, columns;
    } *size;
    const real *matrix;
    real *factor;
    int32_t *rows;
    real *workspace;
} lower_factor_call;

void *EXPORTED(lower_factor)(const xla_frame *frame) {
    if (xla_introduce(frame)) return NULL;
    batch members;
    lower_factor_call call;
    begin_batch(&members, frame, BUFFERS(call));
    while (next_member(&members, &call, sizeof call)) {
        block matrix = {call.matrix, call.size->length, call.size->rows, call.size->length};
        lower_factor(matrix, call.size->columns, call.factor, call.workspace);
        *call.rows = call.size->rows;
    }
    return NULL;
}

typedef struct {
    const struct {
        int32_t rows, length, transposed;
    } *size;
    const real *L, *b;
    real *x;
    int32_t *rows;
    real *workspace;
} substitute_call;

void *EXPORTED(substitute)(const xla_frame *frame) {
    if (xla_introduce(frame)) return NULL;
    batch members;
    substitute_call call;
    begin_batch(&members, frame, BUFFERS(call));
    while (next_member(&members, &call, sizeof call)) {
        int rows = call.size->rows, length = call.size->length, upwards = call.size->transposed;
        size_t first = upwards ? (size_t)(rows - 1) * length : 0;
        substitute(triangle_of(call.L, rows, upwards), call.b + first, call.x + first,
                   upwards ? -length : length, length, call.workspace);
        *call.rows = rows;
    }
    return NULL;
}

typedef struct {
    tables problem;
    const real *theta;
    warm_start warm;
    real *solution; /* [outputs]: zero after a failure */
    int8_t *side;   /* [rows] */
    int32_t *status, *iterations;
    real *workspace;
} solve_call;

static void solve_member(const solve_call *call) {
    const counts *count = call->problem.count;
    real *workspace = call->workspace;
    real *affine = take(&workspace, affine_length(count));
    affine_part(&call->problem, call->theta, affine);
    /* Without a search no row is active, whatever the warm start holds. */
    int searched = !inside(&call->problem, affine);
    outcome found = solve(&call->problem, call->theta, affine, call->warm, workspace);

    if (found.status == STATUS_SOLVED)
        copy(call->solution, affine + count->rows, count->outputs);
    else
        fill(call->solution, 0, count->outputs);
    for (int row = 0; row < count->rows; row++) call->side[row] = 0;
    if (found.status == STATUS_SOLVED && searched)
        for (int slot = 0; slot < count->variables && call->warm.side[slot] != 0; slot++)
            call->side[call->warm.row[slot]] = call->warm.side[slot] > 0 ? 1 : -1;
    *call->status = found.status;
    *call->iterations = found.iterations;
}

void *EXPORTED(solve)(const xla_frame *frame) {
    if (xla_introduce(frame)) return NULL;
    batch members;
    solve_call call;
    begin_batch(&members, frame, BUFFERS(call));
    while (next_member(&members, &call, sizeof call)) solve_member(&call);
    return NULL;
}

typedef struct {
    polyhedron region;
    const real *aim;
    warm_start warm;
    real *multipliers, *point;
    int32_t *status, *changes;
    real *workspace;
} nearest_point_call;

void *EXPORTED(nearest_point)(const xla_frame *frame) {
    if (xla_introduce(frame)) return NULL;
    batch members;
    nearest_point_call call;
    begin_batch(&members, frame, BUFFERS(call));
    while (next_member(&members, &call, sizeof call)) {
        outcome found = nearest_point(&call.region, call.aim, call.warm, call.multipliers,
                                      call.point, call.workspace);
        *call.status = found.status;
        *call.changes = found.iterations;
    }
    return NULL;
}

/* The derivative's system: M M' z = b on the rows that have a side, and z = b on the others. */
typedef struct {
    const counts *count;
    const real *rows;
    const int8_t *side;
    const real *b;
    real *z;
    int32_t *active; /* the number of rows in the system */
    real *workspace;
} multipliers_call;

static working_set factorise_active(const multipliers_call *call, real **workspace) {
    int rows = call->count->rows, variables = call->count->variables;
    working_set set = empty_set(call->count, call->rows);
    /* A real is at least as wide as an index, and these entries never serve as anything else. */
    set.kept.row = (int32_t *)take(workspace, variables);
    set.kept.slot = (int32_t *)take(workspace, rows);
    set.kept.side = take(workspace, variables);
    set.kept.basis = take(workspace, variables * variables);
    split parts;
    parts.combination = take(workspace, variables);
    parts.direction = take(workspace, variables);
    for (int row = 0; row < rows; row++) {
        if (call->side[row] == 0) continue;
        split_row(&set, row, &parts, *workspace);
        if (parts.square > 0) insert(&set, row, call->side[row], &parts);
    }
    return set;
}

static void solve_active(const multipliers_call *call, const working_set *set, real *workspace) {
    real *by_slot = take(&workspace, set->variables);
    real *v = take(&workspace, set->variables);
    copy(call->z, call->b, set->rows);
    *call->active = set->count;
    if (set->count == 0) return;
    for (int slot = 0; slot < set->count; slot++) by_slot[slot] = call->b[set->kept.row[slot]];
    nearest(set, by_slot, v, by_slot);
    for (int slot = 0; slot < set->count; slot++) call->z[set->kept.row[slot]] = by_slot[slot];
}

void *EXPORTED(multipliers)(const xla_frame *frame) {
    if (xla_introduce(frame)) return NULL;
    batch members;
    multipliers_call call;
    working_set set = {.matrix = NULL};
    const int8_t *factorised = NULL;
    real *workspace = NULL;
    begin_batch(&members, frame, BUFFERS(call));
    while (next_member(&members, &call, sizeof call)) {
        /* The right sides of one system follow each other, and share its factorisation. */
        if (!workspace || call.side != factorised || call.rows != set.matrix) {
            workspace = call.workspace;
            set = factorise_active(&call, &workspace);
            factorised = call.side;
        }
        solve_active(&call, &set, workspace);
    }
    return NULL;
}

typedef struct {
    record law;
    window past;
    const real *targets;
    const int32_t *due; /* 1 to solve, 0 not to, -1 to leave that to the record */
    plan last;
    real *u;
    int32_t *status, *iterations;
    real *workspace;
} step_call;

static int wants_solve(const step_call *call) {
    return *call->due < 0 ? is_due(&call->law, call->past, &call->last) : *call->due;
}

INLINED void answer(const step_call *call, outcome found, int gap) {
    present_input(&call->law, call->past, &call->last, found.status, call->targets, call->u);
    int lost = found.status == STATUS_SOLVED && gap > call->law.size->patience;
    *call->status = lost ? STATUS_SENSOR_LOST : found.status;
    *call->iterations = found.iterations;
}

/* Step at most TILE members whose solves are due. */
static void step_members(const step_call *calls, int members) {
    const tables *problem = &calls[0].law.problem;
    int parameters = problem->count->parameters, length = affine_length(problem->count);
    real *workspace = calls[0].workspace;
    real *affine = take(&workspace, TILE * length);
    real *theta = take(&workspace, TILE * parameters);

    int shared = members == TILE;
    for (int i = 0; i < members; i++) {
        gather_parameter(&calls[i].law, calls[i].past, calls[i].targets, theta + i * parameters);
        shared &= calls[i].law.problem.of_theta == problem->of_theta;
    }
    if (shared) affine_parts(problem, theta, affine);
    for (int i = 0; i < members; i++, theta += parameters, affine += length) {
        const step_call *call = &calls[i];
        if (!shared) affine_part(&call->law.problem, theta, affine);
        int gap = longest_gap(&call->law, call->past);
        answer(call, replan(&call->law, theta, affine, gap, &call->last, workspace), gap);
    }
}

static void follow_plan(const step_call *call) {
    answer(call, (outcome){.status = STATUS_SOLVED}, longest_gap(&call->law, call->past));
}

void *EXPORTED(step)(const xla_frame *frame) {
    if (xla_introduce(frame)) return NULL;
    batch members;
    step_call calls[TILE];
    int waiting = 0;
    begin_batch(&members, frame, BUFFERS(step_call));
    while (next_member(&members, &calls[waiting], sizeof(step_call))) {
        if (!wants_solve(&calls[waiting]))
            follow_plan(&calls[waiting]);
        else if (++waiting == TILE) {
            step_members(calls, waiting);
            waiting = 0;
        }
    }
    if (waiting) step_members(calls, waiting);
    return NULL;
}

void EXPORTED(step_directly)(const step_call *call) {
    if (wants_solve(call))
        step_members(call, 1);
    else
        follow_plan(call);
}

typedef struct {
    filter table;
    const real *u, *y;
    window past;
    int32_t *age;
    real *workspace;
} observe_call;

INLINED void observe_member(const observe_call *call) {
    take_in(&call->table, call->u, call->y, call->past, call->workspace);
    if (*call->age < OLDEST_AGE) ++*call->age;
}

void *EXPORTED(observe)(const xla_frame *frame) {
    if (xla_introduce(frame)) return NULL;
    batch members;
    observe_call call;
    begin_batch(&members, frame, BUFFERS(call));
    while (next_member(&members, &call, sizeof call)) observe_member(&call);
    return NULL;
}

typedef struct {
    observe_call sample;
    int64_t *time; /* counted here, so that no interrupt of Python can part it from the window */
} direct_observe_call;

void EXPORTED(observe_directly)(const direct_observe_call *call) {
    observe_member(&call->sample);
    ++*call->time;
}
