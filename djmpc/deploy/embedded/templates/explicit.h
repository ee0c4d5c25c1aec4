/* The explicit MPC ${name}, written by djmpc. C99, and callable from C++.
 *
${description}
 *
 * It computes in ${real}. Arguments are double, in the units above.
 * Constants: ${constant_bytes} bytes. There is no state.
 *
 * u_past, y_past: the last ${lag} samples of the ${inputs} inputs and ${outputs} outputs, oldest sample first.
 * u_reference, y_reference: the setpoint, with any measured disturbance in its entry of the first.
 * u: receives the input to apply.
 * Returns the region, or -1 if there is no plan or a reading is impossible. u then holds the last
 * input, inside its bounds. Do not compile with -ffast-math, which removes the test for NaN.
 */
#ifndef DJMPC_${name}_H
#define DJMPC_${name}_H

#ifdef __cplusplus
extern "C"
#endif
int ${name}(const double *u_past, const double *y_past, const double *u_reference,
    const double *y_reference, double *u);

#endif
