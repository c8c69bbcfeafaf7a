"""`--method global`: spatial branch and bound. docs/global.md describes it for users.

    method       the driver's interface: starts, the trajectory, the checkpoint and `--verbose`
    selection    the table of which relaxations are tried for which structure, and in which order
    tree         the search tree: its loop, the node queue, the gap and load balancing
    relaxation   what the tree asks of a relaxation
    spatial/     the compiled relaxation, for every built-in term
    linear/      the relaxation of linear ratios that HiGHS solves
    incumbent    the best feasible point; with `feasibility` for its checks and their repair
    local        the local solver, which is the main primal heuristic
    tree_size    the estimate of the tree's size, from the structure alone

Everything here minimises. `presolved` is the whole problem, of which each rank holds a copy.
"""
