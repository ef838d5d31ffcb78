"""Vector kernels for x86-64 and Cortex-A, and the board that runs the latter under QEMU."""
