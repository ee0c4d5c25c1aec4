/* Runs the self-test of `law` on a bare Cortex-M, and reports through semihosting. */
#include <stdint.h>
#include <string.h>

#include "law.h"

int law_self_test(law_state *state, int *most_iterations);

extern uint32_t bss_start[], bss_end[], stack_bottom[], stack_top[];

enum { WRITE = 0x04, EXIT = 0x18, SUCCESS = 0x20026, FAILURE = 0x20023 };
enum { UNTOUCHED = 0x5AFE57AC, OWN_FRAME = 64 };
#define COPROCESSOR_ACCESS (*(volatile uint32_t *)0xE000ED88)

static law_state state;

static void call_host(uint32_t operation, uintptr_t argument) {
    register uint32_t r0 __asm__("r0") = operation;
    register uintptr_t r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xAB" : "+r"(r0) : "r"(r1) : "memory");
}

static void report(const char *label, uint32_t value) {
    char digits[12] = {[10] = '\n'};
    char *first = digits + 10;
    do *--first = (char)('0' + value % 10);
    while (value /= 10);
    call_host(WRITE, (uintptr_t)label);
    call_host(WRITE, (uintptr_t)first);
}

static void fault(void) { call_host(EXIT, FAILURE); }

void reset(void) {
    COPROCESSOR_ACCESS |= 0xFu << 20; /* Switches the floating-point unit on. */
    __asm__ volatile("dsb\n isb");
    memset(bss_start, 0, (uintptr_t)bss_end - (uintptr_t)bss_start);
    volatile uint32_t *word = stack_bottom;
    while ((uintptr_t)word < (uintptr_t)stack_top - 4 * OWN_FRAME) *word++ = UNTOUCHED;

    int most_iterations;
    int failed = law_self_test(&state, &most_iterations);
    for (word = stack_bottom; *word == UNTOUCHED;) word++;
    report("failed ", (uint32_t)failed);
    report("iterations ", (uint32_t)most_iterations);
    report("state ", sizeof state);
    report("stack ", (uintptr_t)stack_top - (uintptr_t)word);
    call_host(EXIT, SUCCESS);
}

__attribute__((section(".vectors"), used)) static const struct {
    uint32_t *stack;
    void (*handlers[3])(void);
} vectors = {stack_top, {reset, fault, fault}};
