"""Triton search kernels."""
