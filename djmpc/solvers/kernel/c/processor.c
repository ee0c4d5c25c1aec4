/* Which vector instructions the processor that runs the library has. */

enum { BASELINE, AVX2, AVX512 };

/* The last of build.py's instruction sets that may be used. */
int djmpc_instruction_sets(void) {
#ifdef __x86_64__
    __builtin_cpu_init();
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return BASELINE;
    int wide = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl") &&
               __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512bw");
    return wide ? AVX512 : AVX2;
#else
    return BASELINE;
#endif
}
