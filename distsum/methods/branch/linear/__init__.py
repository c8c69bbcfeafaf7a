"""The relaxation of a sum of linear ratios that HiGHS solves.

It suits large sparse LPs, unbounded sets and denominators that reach zero. A node is a box around
the ratios and their denominators, as in Benson (2002), in a homogenised form of the problem.

    relaxation   the interface to the search tree, and the subproblems for ratios that are 0/0
    node         the processing of one node: bounding, bound tightening and branching
    mccormick    the LP of a node
    root         the LPs that bound each ratio alone, and the root's box
    heuristic    incumbents and rays from the LPs' solutions
    cone         the LPs over the homogenised feasible set
    lp           HiGHS with sifting and safe bounds
    problem      the problem as matrices, and its homogeneous form
"""
