/* One step of a linear controller's record, as `step` of receding.py does it. */
#ifndef DJMPC_SAMPLE_H
#define DJMPC_SAMPLE_H

#include "active_set.h"
#include "filter.h"

/* `RecordTables` of controllers/native.py. */
typedef struct {
    const shape *size;
    tables problem;
    const int32_t *status;
    const real *shift;                    /* [parameters]: the operating point */
    const real *window_residual;          /* [conditions][parameters] */
    const real *window_size;              /* [parameters] */
    const real *input_range, *rate_range; /* [2][horizon][inputs] */
    const real *travel;                   /* [inputs]: how far each moved in the logs, or 0 */
    const int32_t *given;                 /* [inputs]: 1 for a measured disturbance */
    const real *overflow;                 /* a parameter this large counts as not finite */
} record;

/* The last good plan. */
typedef struct {
    warm_start warm;
    real *inputs; /* [horizon][inputs] */
    real *violation;
    int32_t *age;
    real *outputs; /* [kept_outputs] */
} plan;

enum { OLDEST_AGE = 1 << 30 };
#define LEEWAY ((real)0.01) /* of controllers/rules.py */

static inline int is_finite(real x) { return absolute(x) < REAL_INFINITY; }

/* The input nearest to `u` that may follow `last`, for entry `at` of a plan. Where the rate bounds
 * and the input bounds leave none, the input bounds win. */
static inline real admissible(const record *law, int at, real u, real last) {
    int upper = law->size->horizon * law->size->inputs + at;
    u = clip(u, last + law->rate_range[at], last + law->rate_range[upper]);
    return clip(u, law->input_range[at], law->input_range[upper]);
}

/* Whether two values of an input differ by no more than an actuator's rounding. */
static inline int agree(const record *law, int input, real planned, real actual) {
    int upper = law->size->horizon * law->size->inputs + input;
    real range = law->input_range[upper] - law->input_range[input];
    real travel = law->travel[input];
    real size = lesser(range, travel > 0 ? travel : absolute(planned) + absolute(actual));
    return law->given[input] || absolute(planned - actual) <= LEEWAY * size;
}

static inline const real *last_input(const record *law, window past) {
    return past.u + (law->size->lag - 1) * law->size->inputs;
}

/* Whether the plan has not run out, and the last input applied was the plan's. */
static inline int is_in_force(const record *law, window past, const plan *last) {
    int age = *last->age, inputs = law->size->inputs;
    if (age == 0) return 1;
    if (age < 0 || age >= law->size->horizon) return 0;
    for (int i = 0; i < inputs; i++)
        if (!agree(law, i, last->inputs[(age - 1) * inputs + i], last_input(law, past)[i])) return 0;
    return 1;
}

/* Whether the plan is in force, and its next input keeps the bounds as they now stand. */
RARE int can_follow(const record *law, window past, const plan *last) {
    if (!is_in_force(law, past, last)) return 0;
    for (int i = 0; i < law->size->inputs; i++) {
        int at = *last->age * law->size->inputs + i;
        real allowed = admissible(law, at, last->inputs[at], last_input(law, past)[i]);
        if (!agree(law, i, last->inputs[at], allowed)) return 0;
    }
    return 1;
}

static inline int is_due(const record *law, window past, const plan *last) {
    if (*last->age == 0 || *last->age >= law->size->steps_per_solve) return 1;
    return *law->status != STATUS_SOLVED || !can_follow(law, past, last);
}

static inline int longest_gap(const record *law, window past) {
    int longest = 0;
    for (int i = 0; i < law->size->inputs + law->size->outputs; i++)
        if (past.gaps[i] > longest) longest = past.gaps[i];
    return longest;
}

/* theta = (1, past inputs, past outputs, targets), less the operating point. The targets begin with
 * the input reference. */
static inline void gather_parameter(const record *law, window past, const real *targets,
                                    real *theta) {
    int inputs = law->size->lag * law->size->inputs;
    int outputs = law->size->lag * law->size->outputs;
    int rest = law->problem.count->parameters - 1 - inputs - outputs;
    theta[0] = 1;
    subtract(theta + 1, past.u, law->shift + 1, inputs);
    subtract(theta + 1 + inputs, past.y, law->shift + 1 + inputs, outputs);
    subtract(theta + 1 + inputs + outputs, targets, law->shift + 1 + inputs + outputs, rest);
}

/* Whether the record and theta make a problem at all. The workspace holds the conditions. */
static inline int check_parameter(const record *law, const real *theta, real *residuals) {
    int parameters = law->problem.count->parameters, conditions = law->size->conditions;
    if (*law->status != STATUS_SOLVED) return *law->status;
    if (!all_below(theta, *law->overflow, parameters)) return STATUS_NOT_FINITE;
    if (conditions == 0) return STATUS_SOLVED;
    multiply(residuals, (block){law->window_residual, parameters, conditions, parameters}, theta);
    int fits = consistent(&law->problem, residuals, conditions, law->window_size, theta);
    return fits ? STATUS_SOLVED : STATUS_INCONSISTENT_WINDOW;
}

/* Make a solution, which holds the inputs, the kept outputs and the slacks, the plan to follow. */
static inline void adopt(const record *law, const real *solution, const plan *last) {
    int inputs = law->size->horizon * law->size->inputs, outputs = law->size->kept_outputs;
    real *restrict planned = last->inputs;
    for (int i = 0; i < inputs; i++)
        planned[i] = clip(solution[i], law->input_range[i], law->input_range[inputs + i]);
    copy(last->outputs, solution + inputs, outputs);
    int slacks = law->problem.count->outputs - inputs - outputs;
    *last->violation = slacks ? largest(solution + inputs + outputs, slacks) : 0;
    *last->age = 0;
}

/* Solve, given the `affine_part` of theta. A failure leaves the last plan in place. */
static inline outcome replan(const record *law, const real *theta, real *affine, int gap,
                             const plan *last, real *workspace) {
    outcome found = {.status = STATUS_NOT_FINITE};
    if (gap < NEVER_READ) found.status = check_parameter(law, theta, workspace);
    if (found.status == STATUS_SOLVED)
        found = solve(&law->problem, theta, affine, last->warm, workspace);
    if (found.status == STATUS_SOLVED) adopt(law, affine + law->problem.count->rows, last);
    return found;
}

/* This sample's input: the plan's, or the last one applied if the plan is not in force. */
INLINED void present_input(const record *law, window past, const plan *last, int status,
                           const real *targets, real *u) {
    int inputs = law->size->inputs, in_force = is_in_force(law, past, last);
    const real *applied = last_input(law, past);
    const real *wanted = in_force ? last->inputs + *last->age * inputs : applied;
    int row = in_force && status == STATUS_SOLVED ? *last->age : 0;
    for (int i = 0; i < inputs; i++) {
        real value = admissible(law, row * inputs + i, wanted[i], applied[i]);
        u[i] = law->given[i] && is_finite(targets[i]) ? targets[i] : value;
    }
}

#endif
