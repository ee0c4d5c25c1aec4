/* The floating-point type, and the few operations on vectors that take nearly all of the time.
 *
 * Define DJMPC_FLOAT32 for single precision. Define DJMPC_VECTOR_BYTES to use the vector types of
 * GCC and Clang; without it this is plain C99.
 */
#ifndef DJMPC_VECTORS_H
#define DJMPC_VECTORS_H

#include <float.h>
#include <math.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __GNUC__
#define MATH(name) __builtin_##name
#define INLINED static inline __attribute__((always_inline))
#define RARE static __attribute__((noinline, unused))
#else
#define MATH(name) name
#define INLINED static inline
#define RARE static inline
#endif

#ifdef DJMPC_FLOAT32
typedef float real;
typedef int32_t flag;
#define REAL_EPSILON FLT_EPSILON
#define REAL_TINY FLT_MIN
#define absolute MATH(fabsf)
#define square_root sqrtf
#else
typedef double real;
typedef int64_t flag;
#define REAL_EPSILON DBL_EPSILON
#define REAL_TINY DBL_MIN
#define absolute MATH(fabs)
#define square_root sqrt
#endif
#define REAL_INFINITY ((real)INFINITY)

#ifdef DJMPC_VECTOR_BYTES
typedef real lanes
    __attribute__((vector_size(DJMPC_VECTOR_BYTES), aligned(sizeof(real)), may_alias));
typedef flag flags __attribute__((vector_size(DJMPC_VECTOR_BYTES))); /* of comparing lanes */
#define PRAGMA(text) _Pragma(#text)
#define UNROLLED PRAGMA(GCC unroll 4)
#define IN_ANY_ORDER(operation, variable) PRAGMA(omp simd reduction(operation : variable))
#else
typedef real lanes;
typedef flag flags;
#define UNROLLED
#define IN_ANY_ORDER(operation, variable)
#endif

enum { LANES = sizeof(lanes) / sizeof(real) };

/* The leading `length` entries of `count` rows that begin `stride` apart. */
typedef struct {
    const real *entries;
    int stride, count, length;
} block;

static inline const real *row_of(block rows, int row) {
    return rows.entries + (ptrdiff_t)row * rows.stride;
}

static inline real lesser(real a, real b) { return a < b ? a : b; }

static inline real greater(real a, real b) { return a > b ? a : b; }

static inline real clip(real x, real lower, real upper) { return lesser(greater(x, lower), upper); }

static inline lanes load(const real *from) { return *(const lanes *)from; }

static inline void store(real *to, lanes value) { *(lanes *)to = value; }

/* Where a vector that would start at `start` must start to end within `length`. Letting the last
 * one overlap its neighbour spares a loop over the remainder. */
static inline int within(int start, int length) {
    return start < length - LANES ? start : length - LANES;
}

/* The least multiple of LANES that covers `needed` entries, but at most `length`. */
static inline int whole_vectors(int needed, int length) {
    int covered = (needed + LANES - 1) / LANES * LANES;
    return covered < length ? covered : length;
}

static inline void fill(real *to, real value, int length) {
    for (int i = 0; i < length; i++) to[i] = value;
}

INLINED void copy(real *restrict to, const real *restrict from, int length) {
    if (length < LANES) {
        for (int i = 0; i < length; i++) to[i] = from[i];
        return;
    }
    for (int i = 0; i < length; i += LANES)
        store(to + within(i, length), load(from + within(i, length)));
}

INLINED void subtract(real *restrict to, const real *restrict from, const real *restrict amount,
                      int length) {
    if (length < LANES) {
        for (int i = 0; i < length; i++) to[i] = from[i] - amount[i];
        return;
    }
    for (int i = 0; i < length; i += LANES) {
        int at = within(i, length);
        store(to + at, load(from + at) - load(amount + at));
    }
}

INLINED real total(lanes parts) {
    const real *entries = (const real *)&parts;
    real sum = 0;
    IN_ANY_ORDER(+, sum)
    for (int i = 0; i < LANES; i++) sum += entries[i];
    return sum;
}

INLINED int any(flags each) {
    const flag *entries = (const flag *)&each;
    flag found = 0;
    IN_ANY_ORDER(|, found)
    for (int i = 0; i < LANES; i++) found |= entries[i];
    return found != 0;
}

/* Whether every entry is smaller in size than the limit. NaN is not. */
INLINED int all_below(const real *values, real limit, int length) {
    if (length < LANES) {
        int good = 1;
        for (int i = 0; i < length; i++) good &= absolute(values[i]) < limit;
        return good;
    }
    flags bad = {0};
    for (int i = 0; i < length; i += LANES) {
        lanes value = load(values + within(i, length));
        bad |= (flags)(((-limit < value) & (value < limit)) == 0);
    }
    return !any(bad);
}

static inline real dot(const real *a, const real *b, int length) {
    lanes parts = {0};
    int i = 0;
    for (; i + LANES <= length; i += LANES) parts += load(a + i) * load(b + i);
    real sum = total(parts);
    for (; i < length; i++) sum += a[i] * b[i];
    return sum;
}

/* products[j] = the product of row j with the vector. Four rows share each load of it. */
static inline void multiply(real *restrict products, block rows, const real *vector) {
    int j = 0;
    for (; j + 4 <= rows.count; j += 4) {
        const real *first = row_of(rows, j);
        lanes parts[4] = {0};
        real sums[4];
        int i = 0;
        for (; i + LANES <= rows.length; i += LANES)
            UNROLLED for (int q = 0; q < 4; q++)
                parts[q] += load(first + q * rows.stride + i) * load(vector + i);
        UNROLLED for (int q = 0; q < 4; q++) sums[q] = total(parts[q]);
        for (; i < rows.length; i++)
            UNROLLED for (int q = 0; q < 4; q++) sums[q] += first[q * rows.stride + i] * vector[i];
        UNROLLED for (int q = 0; q < 4; q++) products[j + q] = sums[q];
    }
    for (; j < rows.count; j++) products[j] = dot(row_of(rows, j), vector, rows.length);
}

/* The least entry, or infinity if there is none. NaN is passed over or returned. */
static inline real least(const real *values, int length) {
    real found = REAL_INFINITY;
    IN_ANY_ORDER(min, found)
    for (int i = 0; i < length; i++) found = values[i] < found ? values[i] : found;
    return found;
}

/* The largest absolute value, or zero if there is none. NaN is passed over or returned. */
static inline real largest(const real *values, int length) {
    real found = 0;
    IN_ANY_ORDER(max, found)
    for (int i = 0; i < length; i++) {
        real size = absolute(values[i]);
        found = size > found ? size : found;
    }
    return found;
}

/* to += weight * from */
static inline void add_scaled(real *restrict to, real weight, const real *restrict from,
                              int length) {
    if (length < LANES) {
        for (int i = 0; i < length; i++) to[i] += weight * from[i];
        return;
    }
    int end = length - LANES;
    lanes last = load(to + end) + weight * load(from + end);
    for (int i = 0; i < end; i += LANES) store(to + i, load(to + i) + weight * load(from + i));
    store(to + end, last);
}

/* sum = the sum of weights[j] * row j. With `chosen`, row j is the block's row chosen[j]. */
static inline void combine(real *restrict sum, const real *weights, block rows,
                           const int32_t *chosen) {
    if (rows.length < LANES) {
        for (int i = 0; i < rows.length; i++) {
            real partial = 0;
            for (int j = 0; j < rows.count; j++)
                partial += weights[j] * row_of(rows, chosen ? chosen[j] : j)[i];
            sum[i] = partial;
        }
        return;
    }
    for (int start = 0; start < rows.length; start += 4 * LANES) {
        lanes partial[4] = {0};
        int at[4];
        UNROLLED for (int q = 0; q < 4; q++) at[q] = within(start + q * LANES, rows.length);
        for (int j = 0; j < rows.count; j++) {
            const real *row = row_of(rows, chosen ? chosen[j] : j);
            UNROLLED for (int q = 0; q < 4; q++) partial[q] += weights[j] * load(row + at[q]);
        }
        UNROLLED for (int q = 0; q < 4; q++) store(sum + at[q], partial[q]);
    }
}

/* A tile's partial sums fill the registers: 32 with the widest vectors, else 16. */
enum { TILE = 4, TILE_VECTORS = sizeof(lanes) == 64 ? 4 : 3 };

/* The part of `combine_tile` that begins at `start` and is this many vectors wide. */
INLINED void combine_strip(real *restrict sums, int apart, const real *weights, block rows,
                           int start, int vectors) {
    lanes partial[TILE][TILE_VECTORS] = {0};
    int at[TILE_VECTORS];
    UNROLLED for (int q = 0; q < vectors; q++) at[q] = within(start + q * LANES, rows.length);
    for (int j = 0; j < rows.count; j++)
        UNROLLED for (int q = 0; q < vectors; q++) {
            lanes entries = load(row_of(rows, j) + at[q]);
            UNROLLED for (int t = 0; t < TILE; t++)
                partial[t][q] += weights[t * rows.count + j] * entries;
        }
    UNROLLED for (int t = 0; t < TILE; t++)
        UNROLLED for (int q = 0; q < vectors; q++) store(sums + t * apart + at[q], partial[t][q]);
}

/* `combine` for TILE sets of weights, which share each load of the rows. The sets follow each
 * other in `weights`, and their sums begin `apart` entries apart. */
static inline void combine_tile(real *restrict sums, int apart, const real *weights, block rows) {
    if (rows.length < LANES) {
        for (int t = 0; t < TILE && rows.length > 0; t++)
            combine(sums + t * apart, weights + t * rows.count, rows, NULL);
        return;
    }
    int start = 0;
    for (; rows.length - start > 2 * LANES; start += TILE_VECTORS * LANES)
        combine_strip(sums, apart, weights, rows, start, TILE_VECTORS);
    if (start < rows.length) combine_strip(sums, apart, weights, rows, start, 2);
}

/* Take `length` entries from the front of a workspace. */
static inline real *take(real **workspace, int length) {
    real *taken = *workspace;
    *workspace += length;
    return taken;
}

#endif
