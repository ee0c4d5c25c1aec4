/* Serves the controller `law` over pipes. Each request and answer is a row of doubles. */
#include <stdio.h>
#include <stdlib.h>

#include "law.h"

enum { INIT, STEP, OBSERVE, SET_BOUNDS, SET_PRICE };

/* An array of exactly its length, so that the sanitiser sees any read beyond it. Or NULL. */
static double *receive(void) {
    double length;
    if (fread(&length, sizeof length, 1, stdin) != 1 || length == 0) return NULL;
    double *values = malloc((size_t)length * sizeof *values);
    if (fread(values, sizeof *values, (size_t)length, stdin) != (size_t)length) abort();
    return values;
}

int main(void) {
    law_state *state = malloc(sizeof *state);
    for (double *call; (call = receive()); free(call)) {
        double *first = receive(), *second = receive();
        double answer[3 + LAW_INPUTS + LAW_OUTPUTS] = {0};
        if (*call == INIT) law_init(state, first, second);
        if (*call == STEP) answer[0] = law_step(state, first, second, answer + 3);
        if (*call == OBSERVE) law_observe(state, first, second);
#ifdef BOUNDED
        if (*call == SET_BOUNDS) answer[0] = law_set_bounds(state, (int)call[1], first, second);
#endif
#ifdef PRICED
        if (*call == SET_PRICE) law_set_price(state, first);
#endif
        answer[1] = state->iterations;
        answer[2] = sizeof *state;
        for (int i = 0; i < LAW_OUTPUTS; i++) answer[3 + LAW_INPUTS + i] = law_missing(state, i);
        fwrite(answer, sizeof answer, 1, stdout);
        fflush(stdout);
        free(first);
        free(second);
        /* A copy is a checkpoint, so go on from one at another address. */
        law_state *moved = malloc(sizeof *moved);
        *moved = *state;
        free(state);
        state = moved;
    }
    free(state);
    return 0;
}
