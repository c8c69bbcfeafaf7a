"""The paper's methods, in which the iterate travels to the owner of each component in turn.

Algorithm 1 is `sweep` in ring.py, Algorithm 2 is `_try_step` in random.py, and both take the step
of step.py. walker.py runs them, and strings.py runs parts of the ring's cycle at once.
"""

from distsum.methods.incremental.strings import Ring
from distsum.methods.incremental.walker import KERNELS, Walker, expected_kernels

__all__ = ["KERNELS", "Ring", "Walker", "expected_kernels"]
