/* The self-test of ${name}, written by djmpc. It replays a recorded run, with missing readings, a
 * manual input and a failed sample, to check a compiler and a target.
 * Samples with a plan: ${solved} of ${samples}. If those are few, export with a past and a reference.
 *
 * Built with the controller, it is a program that exits with 0 if all is well. For firmware with a
 * main of its own, define ${NAME}_NO_MAIN and call ${name}_self_test.
 */
#include "${header}"

#include <math.h>

/* Returns 0, or the number of the first sample that differs, counted from 1. It overwrites the
 * state, and writes the most iterations that a step took. */
int ${name}_self_test(${name}_state *state, int *most_iterations);

${body}
#ifndef ${NAME}_NO_MAIN
#include <stdio.h>

int main(void) {
    static ${name}_state state;
    int most_iterations;
    int failed = ${name}_self_test(&state, &most_iterations);
    if (failed)
        printf("${name}: FAILED at sample %d\n", failed);
    else
        printf("${name}: passed, with at most %d iterations in a step\n", most_iterations);
    return failed != 0;
}
#endif
