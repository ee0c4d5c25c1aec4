/* Replay recorded calls of the kernel, in XLA's own records, with each buffer allocated by itself
 * so that a sanitiser sees any step outside it.
 *
 * Usage: replay LIBRARY < calls > results. A call is a name of 64 bytes, the numbers of inputs,
 * state buffers and results, and then each buffer: type, rank, dimensions, bytes and, unless it is
 * a result, the data. Numbers are int64. The answer is the state and the results but the last.
 */
#include <dlfcn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "xla/ffi/api/c_api.h"

enum { MOST = 64 };

static void read_bytes(void *to, size_t bytes) {
    if (fread(to, 1, bytes, stdin) != bytes) exit(2);
}

static int64_t read_number(void) {
    int64_t number;
    read_bytes(&number, sizeof number);
    return number;
}

static size_t read_buffer(XLA_FFI_Buffer *buffer, int given) {
    buffer->dtype = (XLA_FFI_DataType)read_number();
    buffer->rank = read_number();
    buffer->dims = malloc(buffer->rank * sizeof(int64_t));
    read_bytes(buffer->dims, buffer->rank * sizeof(int64_t));
    size_t bytes = read_number();
    buffer->data = malloc(bytes);
    if (given)
        read_bytes(buffer->data, bytes);
    else
        memset(buffer->data, 0xff, bytes); /* NaN, so that reading before writing shows. */
    return bytes;
}

static void replay(XLA_FFI_Handler *handler) {
    XLA_FFI_Buffer buffers[MOST];
    void *addresses[MOST];
    size_t bytes[MOST];
    int64_t inputs = read_number(), state = read_number(), results = read_number();
    int64_t count = inputs + state + results;
    for (int i = 0; i < count; i++) {
        bytes[i] = read_buffer(&buffers[i], i < inputs + state);
        addresses[i] = &buffers[i];
    }
    XLA_FFI_CallFrame frame = {.stage = XLA_FFI_ExecutionStage_EXECUTE};
    frame.args.size = inputs + state;
    frame.args.args = addresses;
    frame.rets.size = state + results;
    frame.rets.rets = addresses + inputs;
    if (handler(&frame)) exit(3);
    for (int i = 0; i < count; i++) {
        if (i >= inputs && i < count - 1) fwrite(buffers[i].data, 1, bytes[i], stdout);
        free(buffers[i].data);
        free(buffers[i].dims);
    }
}

int main(int count, char **arguments) {
    void *library = count == 2 ? dlopen(arguments[1], RTLD_NOW) : NULL;
    char name[64];
    while (library && fread(name, sizeof name, 1, stdin)) {
        XLA_FFI_Handler *handler = (XLA_FFI_Handler *)dlsym(library, name);
        if (!handler) return 4;
        replay(handler);
    }
    return !library;
}
