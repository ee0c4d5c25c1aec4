/* The memories that Arm's MPS2 boards AN386 and AN500 have in common. */
MEMORY {
    FLASH (rx) : ORIGIN = 0x00000000, LENGTH = 4M
    RAM (rw) : ORIGIN = 0x20000000, LENGTH = 4M
}
ENTRY(reset)
SECTIONS {
    .text : { KEEP(*(.vectors)) *(.text*) *(.rodata*) *(.ARM.exidx*) } > FLASH
    .data : { *(.data*) } > RAM
    ASSERT(SIZEOF(.data) == 0, "Nothing copies initial values to RAM.")
    .bss (NOLOAD) : { bss_start = .; *(.bss*) *(COMMON) . = ALIGN(8); bss_end = .; } > RAM
    .stack (NOLOAD) : { stack_bottom = .; . += 16K; stack_top = .; } > RAM
}
