/* One sample of a linear controller's record, as receding.py does it: `step`, then `observe`. */
#ifndef DJMPC_SAMPLE_H
#define DJMPC_SAMPLE_H

#include "active_set.h"

/* `Shape` of controllers/native.py. */
typedef struct {
    int32_t inputs, outputs, lag, horizon;
    int32_t steps_per_solve;
    int32_t kept_outputs; /* entries of the plan's outputs that the memory keeps */
    int32_t conditions;   /* on the window */
} shape;

/* `RecordTables` of controllers/native.py. */
typedef struct {
    const shape *size;
    tables problem;
    const int32_t *status;
    const real *window_residual;           /* [conditions][parameters] */
    const real *window_size;               /* [parameters] */
    const real *input_lower, *input_upper; /* [horizon][inputs] */
    const int32_t *given;                  /* [inputs]: 1 for a measured disturbance */
    const real *overflow;                  /* a parameter this large counts as not finite */
} record;

typedef struct {
    real *u; /* [lag][inputs] */
    real *y; /* [lag][outputs] */
} window;

/* The last good plan. */
typedef struct {
    warm_start warm;
    real *inputs; /* [horizon][inputs] */
    real *violation;
    int32_t *age;
    real *outputs; /* [kept_outputs] */
} plan;

enum { OLDEST_AGE = 1 << 30 };

static inline int is_finite(real x) { return absolute(x) < REAL_INFINITY; }

static inline int is_due(const record *law, const plan *last) {
    return *last->age == 0 || *last->age >= law->size->steps_per_solve;
}

/* theta = (1, past inputs, past outputs, targets). The targets begin with the input reference. */
static inline void gather_parameter(const record *law, window past, const real *targets,
                                    real *theta) {
    int inputs = law->size->lag * law->size->inputs;
    int outputs = law->size->lag * law->size->outputs;
    int rest = law->problem.count->parameters - 1 - inputs - outputs;
    theta[0] = 1;
    copy(theta + 1, past.u, inputs);
    copy(theta + 1 + inputs, past.y, outputs);
    copy(theta + 1 + inputs + outputs, targets, rest);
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
        planned[i] = clip(solution[i], law->input_lower[i], law->input_upper[i]);
    copy(last->outputs, solution + inputs, outputs);
    int slacks = law->problem.count->outputs - inputs - outputs;
    *last->violation = slacks ? largest(solution + inputs + outputs, slacks) : 0;
    *last->age = 0;
}

/* Solve, given the `affine_part` of theta. A failure leaves the last plan in place. */
static inline outcome replan(const record *law, const real *theta, real *affine, const plan *last,
                             real *workspace) {
    outcome found = {.status = check_parameter(law, theta, workspace)};
    if (found.status == STATUS_SOLVED)
        found = solve(&law->problem, theta, affine, last->warm, workspace);
    if (found.status == STATUS_SOLVED) adopt(law, affine + law->problem.count->rows, last);
    return found;
}

/* This sample's input from the last good plan, whose last row holds once it has run out. */
static inline void present_input(const record *law, const plan *last, int status,
                                 const real *targets, real *u) {
    const shape *size = law->size;
    int row = *last->age >= 0 && *last->age < size->horizon ? *last->age : size->horizon - 1;
    for (int i = 0; i < size->inputs; i++) {
        real value = last->inputs[row * size->inputs + i];
        if (status != STATUS_SOLVED) value = clip(value, law->input_lower[i], law->input_upper[i]);
        u[i] = law->given[i] && is_finite(targets[i]) ? targets[i] : value;
    }
}

/* Move one signal of the window on. With `averaging`, its oldest row is a running average. */
static inline void shift(real *past, const real *sample, int lag, int channels,
                         const real *averaging) {
    int first = averaging ? channels : 0, newest = (lag - 1) * channels;
    for (int i = 0; i < first; i++) {
        real change = (lag > 1 ? past[channels + i] : sample[i]) - past[i];
        /* A bad sample must not stay in the average for ever. */
        if (is_finite(change)) past[i] += *averaging * change;
    }
    int at = first;
    for (; at + LANES <= newest; at += LANES) store(past + at, load(past + at + channels));
    for (; at < newest; at++) past[at] = past[at + channels];
    if (newest >= first)
        for (int i = 0; i < channels; i++) past[newest + i] = sample[i];
}

/* Take in the input that was applied and the output that was measured with it. */
static inline void observe(const shape *size, const real *averaging, const real *u, const real *y,
                           window past, int32_t *age) {
    shift(past.u, u, size->lag, size->inputs, averaging);
    shift(past.y, y, size->lag, size->outputs, averaging);
    if (*age < OLDEST_AGE) ++*age;
}

#endif
