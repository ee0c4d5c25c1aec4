/* The active rows of a least-distance problem, and their pseudo-inverse.
 *
 * The arrays are those of `WorkingSet` in working_set.py. Here the used slots come first, and the
 * free ones hold no basis of the null space, so a change costs time in proportion to the number of
 * active rows. A free slot's row is -1, which tells the JAX solver so.
 */
#ifndef DJMPC_WORKING_SET_H
#define DJMPC_WORKING_SET_H

#include "vectors.h"

typedef struct {
    real *basis;   /* [variables][variables] */
    int32_t *row;  /* [variables] */
    real *side;    /* [variables]: +1 at the lower bound, -1 at the upper, 0 if free */
    int32_t *slot; /* [rows]: -1 if inactive */
} warm_start;

typedef struct {
    warm_start kept;
    const real *matrix; /* [rows][variables] */
    int rows, variables;
    int triangular; /* whether the matrix is zero above its diagonal */
    int count;      /* of used slots */
    int width;      /* the active rows, and so v and the basis, are zero after this many entries */
} working_set;

static inline real *basis_vector(const working_set *set, int slot) {
    return set->kept.basis + (size_t)slot * set->variables;
}

static inline const real *matrix_row(const working_set *set, int row) {
    return set->matrix + (size_t)row * set->variables;
}

/* Make the width cover this row. Early steps of a horizon bind most, and their rows are short. */
static inline void widen(working_set *set, int row) {
    if (row >= set->width)
        set->width = set->triangular ? whole_vectors(row + 1, set->variables) : set->variables;
}

static inline block basis_block(const working_set *set) {
    return (block){set->kept.basis, set->variables, set->count, set->width};
}

/* sum = the sum of weights[slot] * the active row in that slot, up to the width */
static inline void combine_active(const working_set *set, const real *weights, real *sum) {
    block rows = {set->matrix, set->variables, set->count, set->width};
    combine(sum, weights, rows, set->kept.row);
}

static inline void assign_slot(working_set *set, int slot, int row, real side) {
    set->kept.row[slot] = row;
    set->kept.side[slot] = side;
    set->kept.slot[row] = slot;
}

static inline void move_slot(working_set *set, int to, int from) {
    if (to == from) return;
    copy(basis_vector(set, to), basis_vector(set, from), set->variables);
    assign_slot(set, to, set->kept.row[from], set->kept.side[from]);
}

static inline void free_slots_from(working_set *set, int first) {
    for (int slot = first; slot < set->variables; slot++) {
        set->kept.row[slot] = -1;
        set->kept.side[slot] = 0;
    }
    set->count = first;
}

static inline void clear(working_set *set) {
    for (int row = 0; row < set->rows; row++) set->kept.slot[row] = -1;
    free_slots_from(set, 0);
    set->width = 0;
}

/* Take up a set that either solver left. Indices out of range are dropped, never followed. */
static inline void resume(working_set *set) {
    int used = 0;
    set->width = 0;
    for (int row = 0; row < set->rows; row++) set->kept.slot[row] = -1;
    for (int slot = 0; slot < set->variables; slot++) {
        if (set->kept.side[slot] == 0) continue;
        int row = set->kept.row[slot];
        if (row < 0 || row >= set->rows) continue;
        set->kept.slot[row] = slot;
        move_slot(set, used++, slot);
        widen(set, row);
    }
    free_slots_from(set, used);
}

/* coordinates = basis vector, over the used slots */
static inline void coordinates_of(const working_set *set, const real *vector, real *coordinates) {
    multiply(coordinates, basis_block(set), vector);
}

/* The shortest v at which the active rows equal `targets`, and its multipliers. */
static inline void nearest(const working_set *set, const real *targets, real *v,
                           real *multipliers) {
    fill(v, 0, set->variables);
    combine(v, targets, basis_block(set), NULL);
    coordinates_of(set, v, multipliers);
}

/* A row as a combination of the active rows, plus a direction in their null space. */
typedef struct {
    real *combination; /* [variables], by slot */
    real *direction;   /* [variables] */
    real square;       /* of the direction's length */
    real weight;       /* the sum of the combination's absolute values */
} split;

/* Move the part of the direction that lies along the active rows into the combination. */
static inline void project(const working_set *set, split *parts, real *workspace) {
    real *coordinates = take(&workspace, set->variables);
    real *spanned = take(&workspace, set->variables);
    coordinates_of(set, parts->direction, coordinates);
    combine_active(set, coordinates, spanned);
    add_scaled(parts->direction, -1, spanned, set->width);
    parts->square = dot(parts->direction, parts->direction, set->width);
    real *restrict combination = parts->combination;
    real weight = 0;
    IN_ANY_ORDER(+, weight)
    for (int slot = 0; slot < set->count; slot++) {
        combination[slot] += coordinates[slot];
        weight += absolute(combination[slot]);
    }
    parts->weight = weight;
}

/* Split a row of at most unit length. The workspace holds 2 variables. */
static inline void split_row(working_set *set, int row, split *parts, real *workspace) {
    widen(set, row);
    fill(parts->combination, 0, set->count);
    copy(parts->direction, matrix_row(set, row), set->variables);
    project(set, parts, workspace);
    /* What is left after much cancellation is not orthogonal, and a second pass makes it so. */
    if (1024 * parts->square < parts->weight * parts->weight) project(set, parts, workspace);
    if (set->count == set->variables) parts->square = 0;
}

/* Add a row that is independent of the active ones (Greville's update). */
static inline void insert(working_set *set, int row, real side, const split *parts) {
    real *vector = basis_vector(set, set->count);
    real inverse = 1 / parts->square;
    for (int i = 0; i < set->variables; i++) vector[i] = inverse * parts->direction[i];
    for (int slot = 0; slot < set->count; slot++)
        add_scaled(basis_vector(set, slot), -parts->combination[slot], vector, set->width);
    assign_slot(set, set->count++, row, side);
}

/* Free `leaving`, whose place the last slot takes. `products` are its vector's coordinates. */
static inline void remove_slot(working_set *set, int leaving, const real *products) {
    const real *vector = basis_vector(set, leaving);
    real inverse = 1 / products[leaving];
    for (int slot = 0; slot < set->count; slot++)
        if (slot != leaving)
            add_scaled(basis_vector(set, slot), -inverse * products[slot], vector, set->width);
    int last = --set->count;
    set->kept.slot[set->kept.row[leaving]] = -1;
    move_slot(set, leaving, last);
    set->kept.row[last] = -1;
    set->kept.side[last] = 0;
}

#endif
