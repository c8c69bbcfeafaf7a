"""The tools with which kernels are written, cached and called.

A *kernel* is a function that numba compiles to a C function. It takes numbers, pointers and structs
(structs.py), and other kernels call it by its address. A *helper* is inlined into each kernel that
calls it by name.
"""
