"""Compiled search kernels for the CPU."""
