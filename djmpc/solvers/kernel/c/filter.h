/* How a sample enters the window, as in controllers/filtering.py. */
#ifndef DJMPC_FILTER_H
#define DJMPC_FILTER_H

#include "vectors.h"

/* `Shape` of controllers/native.py. */
typedef struct {
    int32_t inputs, outputs, lag, horizon;
    int32_t steps_per_solve;
    int32_t kept_outputs; /* entries of the plan's outputs that the memory keeps */
    int32_t conditions;   /* on the window */
    int32_t patience;     /* the longest gap that leaves the status alone */
} shape;

/* `FilterTables` of controllers/native.py. Channels are the inputs, and then the outputs. */
typedef struct {
    const shape *size;
    const real *averaging; /* negative if the window holds no average */
    const real *gain;      /* [outputs][1 + lag * channels + inputs] */
    const real *possible;  /* [2][channels]: the lowest and the highest reading */
    const real *usual;     /* [2][channels]: a centre, and how far readings may be from it */
} filter;

typedef struct {
    real *u;       /* [lag][inputs] */
    real *y;       /* [lag][outputs] */
    int32_t *gaps; /* [channels]: the latest readings in a row that were missing */
} window;

/* The constants of controllers/sensors.py. */
enum { NEVER_READ = 1 << 30, ABSURD = 1000 };
#define LARGEST_READING ((real)(sizeof(real) == 8 ? 1e30 : 1e18))

/* Whether to believe a reading, if the channel is known to reach `furthest` from its centre. */
INLINED int accepts(const filter *table, int channel, real reading, real furthest) {
    int channels = table->size->inputs + table->size->outputs;
    real excess = absolute(reading - table->usual[channel]) - table->usual[channels + channel];
    return table->possible[channel] <= reading && reading <= table->possible[channels + channel] &&
           excess <= ABSURD * furthest;
}

/* Whether a sample can be taken as it is, without a prediction to compare it with. */
INLINED int is_ordinary(const filter *table, const real *u, const real *y, const int32_t *gaps) {
    int inputs = table->size->inputs;
    for (int i = 0; i < inputs; i++)
        if (gaps[i] || !accepts(table, i, u[i], 0)) return 0;
    for (int i = 0; i < table->size->outputs; i++)
        if (gaps[inputs + i] || !accepts(table, inputs + i, y[i], 0)) return 0;
    return 1;
}

/* Return the reading if it is good and else what was expected, and count the channel's gap. */
static inline real screened(const filter *table, int channel, real reading, real last,
                            real expected, int32_t *gap) {
    real centre = table->usual[channel];
    real furthest = greater(absolute(last - centre), absolute(expected - centre));
    if (accepts(table, channel, reading, *gap == NEVER_READ ? REAL_INFINITY : furthest)) {
        *gap = 0;
        return reading;
    }
    if (*gap < NEVER_READ - 1) ++*gap;
    return expected;
}

static inline real predicted(const filter *table, int output, window past, const real *u) {
    const shape *size = table->size;
    int inputs = size->lag * size->inputs, outputs = size->lag * size->outputs;
    const real *gain = table->gain + output * (1 + inputs + outputs + size->inputs);
    real sum = *gain++;
    for (int i = 0; i < inputs; i++) sum += *gain++ * past.u[i];
    for (int i = 0; i < outputs; i++) sum += *gain++ * past.y[i];
    for (int i = 0; i < size->inputs; i++) sum += *gain++ * u[i];
    return sum;
}

/* Write the sample with the last input for a bad one, and the prediction for a bad output. */
RARE void mend(const filter *table, const real *u, const real *y, window past, real *sample) {
    int inputs = table->size->inputs, outputs = table->size->outputs, lag = table->size->lag;
    const real *last_u = past.u + (lag - 1) * inputs, *last_y = past.y + (lag - 1) * outputs;
    for (int i = 0; i < inputs; i++) {
        int32_t gap = past.gaps[i];
        sample[i] = screened(table, i, u[i], last_u[i], last_u[i], &gap);
    }
    for (int i = 0; i < outputs; i++) {
        real expected = predicted(table, i, past, sample);
        sample[inputs + i] = absolute(expected) <= LARGEST_READING ? expected : last_y[i];
    }
    /* Only now may the window change, since every prediction reads all of it. */
    for (int channel = 0; channel < inputs + outputs; channel++) {
        int is_input = channel < inputs, i = is_input ? channel : channel - inputs;
        int width = is_input ? inputs : outputs, unread = past.gaps[channel] == NEVER_READ;
        real *column = (is_input ? past.u : past.y) + i, last = column[(lag - 1) * width];
        real expected = is_input ? last : sample[channel];
        sample[channel] =
            screened(table, channel, is_input ? u[i] : y[i], last, expected, past.gaps + channel);
        if (unread && past.gaps[channel] == 0)
            for (int row = 0; row < lag; row++) column[row * width] = sample[channel];
    }
}

/* Move one signal of the window on. With an average, that is its oldest row. */
static inline void shift(real *past, const real *sample, int lag, int channels, real averaging) {
    int first = averaging < 0 ? 0 : channels, newest = (lag - 1) * channels;
    for (int i = 0; i < first; i++)
        past[i] += averaging * ((lag > 1 ? past[channels + i] : sample[i]) - past[i]);
    int at = first;
    for (; at + LANES <= newest; at += LANES) store(past + at, load(past + at + channels));
    for (; at < newest; at++) past[at] = past[at + channels];
    if (newest >= first)
        for (int i = 0; i < channels; i++) past[newest + i] = sample[i];
}

/* Take in the input that was applied and the output that was measured with it. The workspace holds
 * one sample. */
INLINED void take_in(const filter *table, const real *u, const real *y, window past,
                     real *workspace) {
    const shape *size = table->size;
    if (!is_ordinary(table, u, y, past.gaps)) {
        mend(table, u, y, past, workspace);
        u = workspace;
        y = workspace + size->inputs;
    }
    shift(past.u, u, size->lag, size->inputs, *table->averaging);
    shift(past.y, y, size->lag, size->outputs, *table->averaging);
}

#endif
