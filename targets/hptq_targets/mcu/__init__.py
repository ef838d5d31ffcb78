"""Kernels and emulated boards for Cortex-M and RISC-V."""
