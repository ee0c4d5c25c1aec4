/* The two steps that take most of the time of condensing. At its sizes, up to a few hundred rows,
 * LAPACK's QR factorisation is not blocked, and XLA spends as long again on copies.
 */
#ifndef DJMPC_FACTORISATIONS_H
#define DJMPC_FACTORISATIONS_H

#include "vectors.h"

/* Rows that are padded with zeros to whole vectors, and to whole tiles. */
typedef struct {
    real *entries;
    int stride;
} padded_rows;

static inline real *padded_row(padded_rows rows, int row) {
    return rows.entries + (size_t)row * rows.stride;
}

static inline int round_up(int count, int multiple) {
    return (count + multiple - 1) / multiple * multiple;
}

static inline padded_rows pad(block matrix, real *workspace) {
    size_t misaligned = (uintptr_t)workspace / sizeof(real) % LANES;
    padded_rows rows = {workspace + (LANES - misaligned) % LANES, round_up(matrix.length, LANES)};
    for (int row = 0; row < round_up(matrix.count, TILE); row++) {
        int kept = row < matrix.count ? matrix.length : 0;
        if (kept) copy(padded_row(rows, row), row_of(matrix, row), kept);
        fill(padded_row(rows, row) + kept, 0, rows.stride - kept);
    }
    return rows;
}

/* products[i][j] = the product of row i of one tile with row j of another */
static inline void tile_products(const real *a, const real *b, int length,
                                 real products[TILE][TILE]) {
    lanes parts[TILE][TILE] = {0};
    for (int at = 0; at < length; at += LANES)
        UNROLLED for (int i = 0; i < TILE; i++)
            UNROLLED for (int j = 0; j < TILE; j++)
                parts[i][j] += load(a + i * length + at) * load(b + j * length + at);
    UNROLLED for (int i = 0; i < TILE; i++)
        UNROLLED for (int j = 0; j < TILE; j++) products[i][j] = total(parts[i][j]);
}

/* Row i of the tile loses weights[i][j] times row j of the directions. */
static inline void subtract_tile(real *restrict tile, real weights[TILE][TILE],
                                 const real *restrict directions, int length) {
    for (int at = 0; at < length; at += LANES)
        UNROLLED for (int i = 0; i < TILE; i++) {
            lanes rest = load(tile + i * length + at);
            UNROLLED for (int j = 0; j < TILE; j++)
                rest -= weights[i][j] * load(directions + j * length + at);
            store(tile + i * length + at, rest);
        }
}

/* Turn the first `count` rows of a tile into directions of length one, or zero. */
static inline void orthonormalise(real *tile, int count, int length, real factor[TILE][TILE]) {
    for (int j = 0; j < TILE; j++)
        for (int i = 0; i < TILE; i++) factor[i][j] = 0;
    for (int j = 0; j < count; j++) {
        real *direction = tile + j * length;
        real square = dot(direction, direction, length);
        factor[j][j] = square < REAL_TINY ? 0 : square_root(square);
        real inverse = square < REAL_TINY ? 0 : 1 / factor[j][j];
        for (int at = 0; at < length; at += LANES)
            store(direction + at, inverse * load(direction + at));
        for (int i = j + 1; i < TILE; i++) {
            factor[i][j] = dot(tile + i * length, direction, length);
            add_scaled(tile + i * length, -factor[i][j], direction, length);
        }
    }
}

/* Copy a tile of the factor, as far as it lies within its rows and columns. */
static inline void put_tile(real *factor, int rows, int columns, int row, int column,
                            real tile[TILE][TILE]) {
    for (int i = 0; i < TILE && row + i < rows; i++)
        for (int j = 0; j < TILE && column + j < columns; j++)
            factor[(size_t)(row + i) * columns + column + j] = tile[i][j];
}

/* The first `columns` columns of a lower triangular L with L L' = matrix matrix'.
 *
 * This is modified Gram-Schmidt, whose L is as accurate as Householder's at any rank (Bjorck and
 * Paige, 1992). The workspace holds the padded matrix and one more vector. */
static inline void lower_factor(block matrix, int columns, real *factor, real *workspace) {
    padded_rows rows = pad(matrix, workspace);
    real weights[TILE][TILE], overlaps[TILE][TILE];
    for (int row = 0; row < matrix.count; row++) fill(factor + (size_t)row * columns, 0, columns);
    for (int first = 0; first < columns; first += TILE) {
        real *directions = padded_row(rows, first);
        int count = columns - first < TILE ? columns - first : TILE;
        orthonormalise(directions, count, rows.stride, weights);
        put_tile(factor, matrix.count, columns, first, first, weights);
        tile_products(directions, directions, rows.stride, overlaps);
        for (int row = first + TILE; row < matrix.count; row += TILE) {
            tile_products(padded_row(rows, row), directions, rows.stride, weights);
            /* With this, removing a tile of directions at once equals removing them in turn. */
            for (int i = 0; i < TILE; i++)
                for (int j = 1; j < TILE; j++)
                    for (int k = 0; k < j; k++) weights[i][j] -= weights[i][k] * overlaps[k][j];
            subtract_tile(padded_row(rows, row), weights, directions, rows.stride);
            put_tile(factor, matrix.count, columns, row, first, weights);
        }
    }
}

/* A lower triangular system, or its transpose read from the last row up, which is one too. */
typedef struct {
    const real *first; /* diagonal entry */
    int next_row, next_column;
    int size;
} triangle;

static inline triangle triangle_of(const real *L, int size, int transposed) {
    if (!transposed) return (triangle){L, size, 1, size};
    return (triangle){L + (size_t)size * size - 1, -1, -size, size};
}

static inline real entry(triangle system, int row, int column) {
    return system.first[(ptrdiff_t)row * system.next_row + (ptrdiff_t)column * system.next_column];
}

/* Solve for the rows x, given the rows b, which both begin `stride` apart. The workspace holds
 * TILE times the size and the length. */
static inline void substitute(triangle system, const real *b, real *x, int stride, int length,
                              real *workspace) {
    real *known = take(&workspace, TILE * length);
    for (int first = 0; first < system.size; first += TILE) {
        int count = system.size - first < TILE ? system.size - first : TILE;
        for (int i = 0; i < TILE; i++)
            for (int j = 0; j < first; j++)
                workspace[i * first + j] = i < count ? entry(system, first + i, j) : 0;
        combine_tile(known, length, workspace, (block){x, stride, first, length});
        for (int i = 0; i < count; i++) {
            int row = first + i;
            real *restrict sum = known + i * length;
            for (int j = first; j < row; j++)
                add_scaled(sum, entry(system, row, j), x + (ptrdiff_t)j * stride, length);
            const real *given = b + (ptrdiff_t)row * stride;
            real *restrict solved = x + (ptrdiff_t)row * stride;
            real inverse = 1 / entry(system, row, row);
            for (int k = 0; k < length; k++) solved[k] = inverse * (given[k] - sum[k]);
        }
    }
}

#endif
