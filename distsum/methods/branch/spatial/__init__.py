"""The compiled spatial relaxation: an LP outer approximation of an expression graph.

It takes every built-in term. The scheme is that of Tawarmalani and Sahinidis (2005): the problem is
factored into simple operations, and each is bounded by linear estimators over the node's box.

    relaxation      the interface to the search tree, and the choice of settings
    reformulation   from the presolved problem to the graph; with `terms` and `builder`
    processor       the memory of the kernels, and the Python side of a dive
    node            kernels: the dive, the processing of one node, and the cutting-plane loop
    branching       kernels: branching scores, and optimisation-based bound tightening
    separation      kernels: the choice of cuts, in the lifted and in the reduced space
    workspace       the struct that these kernels share, and their primal heuristic
    simplex         kernels: the LP solver; with `tableau` and `safe_bound`
    estimators      kernels: tangents, secants and McCormick inequalities
    propagation     kernels: evaluation at a point, and feasibility-based bound tightening
    graph           the expression graph, whose univariate operations come from model/functions

Kernels call each other by address, as `call(work.solve, ...)`, so that each is compiled once. Such
a call always returns a float, so statuses and flags are floats, and 0.0 stands for no result.
"""
