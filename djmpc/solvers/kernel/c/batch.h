/* The members of a batch, each as one pointer into every buffer of a call.
 *
 * A call's buffers are its inputs, its state, its results and a workspace. The last result has the
 * batch's shape, and all buffers but the workspace have as many leading axes. An axis of length one
 * is shared between the members, so `vmap` copies nothing.
 */
#ifndef DJMPC_BATCH_H
#define DJMPC_BATCH_H

#include "vectors.h"
#include "xla.h"

enum { MOST_BUFFERS = 48 };

typedef struct {
    char *at[MOST_BUFFERS];         /* of the next member */
    ptrdiff_t stride[MOST_BUFFERS]; /* along the last axis of the batch */
    const xla_buffer *buffer[MOST_BUFFERS];
    int buffers;
    const xla_buffer *shape;
    int64_t next, members;
    int64_t left; /* before the last axis starts again */
} batch;

/* The buffer's offset in bytes for this member. */
static inline ptrdiff_t offset_of(const xla_buffer *buffer, const xla_buffer *shape,
                                  int64_t member) {
    int64_t stride = buffer->type == XLA_FLOAT64 ? 8 : buffer->type == XLA_INT8 ? 1 : 4;
    int64_t offset = 0;
    for (int64_t axis = buffer->rank - 1; axis >= 0; axis--) {
        if (axis < shape->rank) {
            if (buffer->dimensions[axis] > 1) offset += member % shape->dimensions[axis] * stride;
            if (axis > 0) member /= shape->dimensions[axis];
        }
        stride *= buffer->dimensions[axis];
    }
    return (ptrdiff_t)offset;
}

/* Begin a call that has `buffers` of them. XLA lists the state among both the arguments and the
 * results, at one address. */
static inline void begin_batch(batch *members, const xla_frame *frame, int buffers) {
    int inputs = buffers - (int)frame->results.count;
    for (int i = 0; i < buffers; i++)
        members->buffer[i] =
            i < inputs ? frame->arguments.buffers[i] : frame->results.buffers[i - inputs];
    members->buffers = buffers;
    members->shape = members->buffer[buffers - 2];
    members->members = 1;
    for (int64_t axis = 0; axis < members->shape->rank; axis++)
        members->members *= members->shape->dimensions[axis];
    members->next = 0;
    members->left = 0;
}

static inline void begin_last_axis(batch *members) {
    const xla_buffer *shape = members->shape;
    int workspace = members->buffers - 1;
    members->left = shape->rank ? shape->dimensions[shape->rank - 1] : 1;
    for (int i = 0; i <= workspace; i++) {
        members->at[i] = members->buffer[i]->data;
        members->stride[i] = 0;
    }
    for (int i = 0; i < workspace; i++) {
        const xla_buffer *buffer = members->buffer[i];
        if (members->next > 0) members->at[i] += offset_of(buffer, shape, members->next);
        if (members->left > 1) members->stride[i] = offset_of(buffer, shape, 1);
    }
}

/* Fill `call`, a struct of a pointer for each buffer. Returns 0 if no member is left. */
INLINED int next_member(batch *members, void *call, size_t bytes) {
    if (members->next == members->members) return 0;
    if (members->left == 0) begin_last_axis(members);
    __builtin_memcpy(call, members->at, bytes);
    for (size_t i = 0; i < bytes / sizeof(void *); i++) members->at[i] += members->stride[i];
    members->left--;
    members->next++;
    return 1;
}

#endif
