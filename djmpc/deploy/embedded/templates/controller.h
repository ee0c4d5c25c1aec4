/* The model predictive controller ${name}, written by djmpc. C99, and callable from C++.
 *
${description}
 *
 * It computes in ${real}. Arguments are double, in the units above. Arrays have a row a sample.
 * Constants: ${constant_bytes} bytes. State: ${state_bytes} bytes, workspace included. There is no heap.
 * A step changes its active set at most ${most_changes} times.
 *
 * Call ${name}_init once. Then at each sample call ${name}_step, apply its input, and call
 * ${name}_observe. In manual mode call ${name}_observe alone.
 */
#ifndef DJMPC_${name}_H
#define DJMPC_${name}_H

#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

enum {
    ${NAME}_INPUTS = ${inputs},
    ${NAME}_OUTPUTS = ${outputs},
    ${NAME}_LAG = ${lag},
    ${NAME}_HORIZON = ${horizon},
    ${NAME}_PREVIEW = ${preview} /* the rows of a reference, a price or a bound */
};

/* How a call ended, as in djmpc.Status. */
enum {
${statuses}
};

/* It holds no pointer, so a copy is a checkpoint. `iterations` is the count of the last step;
 * the other members are private. */
typedef struct {
${fields}
} ${name}_state;

/* Start from the last ${NAME}_LAG samples, oldest first. For a plant at rest, repeat one. */
void ${name}_init(${name}_state *state, const double *u_past, const double *y_past);

/* Write the input to apply to u, and return the status: 0 if solved.
 *
 * After a failure u follows the last good plan, and then holds the last input. It always keeps the
 * hard bounds on the inputs. A reference has ${NAME}_PREVIEW rows, and NULL stands for zeros.
 * Measured disturbances go in their entries of u_reference; with NULL they keep their last values.
 */
int ${name}_step(${name}_state *state, const double *u_reference, const double *y_reference, double *u);

/* Record the input that was really applied, and the output measured with it. Give NaN for a
 * reading that is missing, or NULL for all of them. */
void ${name}_observe(${name}_state *state, const double *u, const double *y);

/* Whether the latest reading of this output, counted from 0, was replaced by its prediction. */
int ${name}_missing(const ${name}_state *state, int output);

const char *${name}_status_name(int status);
${setters}
#ifdef __cplusplus
}
#endif

#endif
