"""Run under mpirun by test_subproblems.py: prints the results of separable problems as JSON."""

import hashlib
import json
import sys

import numpy as np
from mpi4py import MPI
from separable_problems import cells, large, mixed, together

import distsum as ds


def digest(result):
    numbers = np.append(result.x, [result.fun, result.iterations])
    return [result.status, hashlib.sha256(numbers.tobytes()).hexdigest()]


report = {
    "cells": digest(ds.solve(cells(7), starts=4)),
    "mixed": digest(ds.solve(together(mixed(), price=0.3), starts=3)),
    "large": digest(ds.solve(together(large(), sparse=True))),
}
proof = ds.solve(cells(40), "global", out=sys.argv[1], resume=True)
report["proof"] = [proof.status, proof.fun, proof.bound]
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(report))
