/* The model predictive controller ${name}, written by djmpc. Its header says how to call it. */
#include "${header}"

#include <float.h>
#include <limits.h>
#include <math.h>
#include <stddef.h>
#include <string.h>

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "The checks rely on NaN and infinity. Compile this file without -ffast-math."
#endif
#if INT_MAX < 2147483647
#error "This file needs an int of 32 bits."
#endif

#ifdef __GNUC__
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wunused-function" /* The kernel also serves batches. */
#endif

${body}
#ifdef __GNUC__
#pragma GCC diagnostic pop
#endif
