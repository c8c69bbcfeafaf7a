"""The paper's methods, in which the iterate travels to the owner of each component in turn."""

from distsum.methods.incremental.walker import KERNELS, Walker

__all__ = ["KERNELS", "Walker"]
