"""Everything that MPI ranks do together. This is the only package that imports mpi4py.

Throughout distsum, a function is *collective* if it communicates, so that every rank must call it,
and all ranks must make their collective calls in the same order. A rank that skips one, through a
branch on its own data or clock or through an exception, leaves the others waiting for ever. Any
other function is *local*. On one rank the distinction has no effect.
"""
