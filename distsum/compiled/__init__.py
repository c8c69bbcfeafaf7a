"""The tools with which numba kernels are written, cached and called."""
