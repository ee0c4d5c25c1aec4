"""Controllers as C source, for a microcontroller, a PLC or any other program."""
