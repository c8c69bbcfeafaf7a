"""Share a budget among three products, for the greatest sum of two plants' margins over costs.

python THIS_FILE
mpirun -n 4 python -m distsum.run THIS_FILE:problem --out run.h5
"""

import distsum as ds


def problem() -> ds.Problem:
    # Each term has one row, A·x + b, for each plant. A may be a NumPy, SciPy or pandas matrix.
    margins = ds.Affine([[4, 9, 2], [5, 3, 6]])
    costs = ds.Affine([[2, 5, 2], [3, 4, 2]], [40, 30])
    budget = ds.Polyhedron(A_ub=[[3, 8, 4]], b_ub=[200], lb=0, ub=[40, 20, 30])
    names = ["chairs", "tables", "shelves"]
    labels = {"components": ["north", "south"], "A_ub": ["budget"]}
    return ds.maximize(margins / costs, over=budget, names=names, labels=labels)


if __name__ == "__main__":
    result = ds.solve(problem())
    print(result.status, result.fun, result.x)
