/* The leading fields of the records in XLA's stable binary interface for foreign functions.
 *
 * Declaring them here lets djmpc build without jaxlib, and run on any jaxlib that accepts this
 * version of the interface. tests/solvers/kernel/replay.c calls the kernel with jaxlib's own.
 */
#ifndef DJMPC_XLA_H
#define DJMPC_XLA_H

#include <stddef.h>
#include <stdint.h>

enum { XLA_MAJOR_VERSION = 0, XLA_MINOR_VERSION = 3 };
enum { XLA_METADATA_EXTENSION = 1 };
enum { XLA_INT8 = 2, XLA_FLOAT64 = 12 };

typedef struct {
    size_t bytes;
    void *extension;
} xla_header;

typedef struct {
    xla_header header;
    int major, minor;
} xla_version;

typedef struct {
    size_t bytes;
    xla_version version;
    uint32_t traits;
    int64_t state_type;
} xla_metadata;

typedef struct {
    size_t bytes;
    int type;
    void *next;
    xla_metadata *metadata;
} xla_extension;

typedef struct {
    xla_header header;
    int type;
    void *data;
    int64_t rank;
    int64_t *dimensions;
} xla_buffer;

typedef struct {
    xla_header header;
    int64_t count;
    int *kinds;
    xla_buffer **buffers;
} xla_buffers;

typedef struct {
    xla_header header;
    const void *api;
    void *context;
    int stage;
    xla_buffers arguments;
    xla_buffers results;
} xla_frame;

/* XLA first calls a handler only to ask what it is. Returns whether this was that call. */
static inline int xla_introduce(const xla_frame *frame) {
    const xla_extension *extension = frame->header.extension;
    if (!extension || extension->type != XLA_METADATA_EXTENSION) return 0;
    xla_version version = {{sizeof version, NULL}, XLA_MAJOR_VERSION, XLA_MINOR_VERSION};
    extension->metadata->version = version;
    extension->metadata->traits = 0;
    extension->metadata->state_type = 0;
    return 1;
}

#endif
