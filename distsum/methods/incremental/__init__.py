"""The incremental quasi-subgradient methods: ring, random and sgpm.

They minimise f(x) = Σᵢ fᵢ(x), a sum of m quasi-convex components, over a closed convex set X. Each
step uses one component: z ← P_X(z − v·g), where g is a quasi-subgradient of fᵢ at z (a normal to
its sublevel set) of length 1. A component is *active* at z if fᵢ(z) > fᵢ*, its least value on X.
For a system of inequalities hᵢ ≤ 0, fᵢ = max(hᵢ, 0), and f is called the *excess*.

"The paper" is Hu, Yu and Yang, Incremental Subgradient Methods for Minimizing The Sum of
Quasi-convex Functions.

    In the paper                            Here
    Algorithm 1 (IncSGM)                    `run` and `sweep` in ring.py
    Algorithm 2 (RandSGM)                   `run` and `_try_step` in random.py
    SGPM (Censor and Segal 2006)            `run` in sgpm.py
    P_X(z − vₖg)                            `step` in step.py
    Step-size rules (S1) to (S4)            `_set_step_rule` in settings.py, and `set_step_length`
    The loop condition f(xₖ) > f*           `end_objective_pass` in objective_pass.py
    k, xₖ, z and vₖ                         `iteration`, `x`, `z` and `step_length` in token.py

The components are divided among the ranks and stay there. The iterate travels instead, in a token
(token.py), to the rank that owns the next component. solver.py sends the tokens round and calls the
compiled loops, which share a workspace (workspace.py).

The paper has no counterpart to screening (screening.py), to ranged rows (segments.py), or to string
averaging and its cuts (strings.py). Screening changes no iterate, and the other two are used only
with `--strings` or by `auto`. balance.py decides where the strings begin.
"""

from distsum.methods.incremental.balance import balanced_strings
from distsum.methods.incremental.solver import IncrementalSolver, kernels_to_precompile
from distsum.methods.incremental.strings import Ring

__all__ = ["IncrementalSolver", "Ring", "balanced_strings", "kernels_to_precompile"]
