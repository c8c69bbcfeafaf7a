"""Digests that tell whether a run file belongs to a problem, and if not, what differs."""

from typing import Any

import numpy as np
import scipy.sparse

from distsum.core.types import Array
from distsum.inputs.arrays import chunks
from distsum.model.group import Group
from distsum.model.problem import Problem
from distsum.model.senses import feasible
from distsum.parallel.team import Team
from distsum.prepare.block import ComponentBlock

_GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴/φ, the multiplier of Fibonacci hashing


def fingerprint(problem: Problem, block: ComponentBlock) -> dict[str, str]:
    """Collective: return a digest or a description of each item of the problem, by its name.

    A digest is a sum over rows, so it is the same on any number of ranks. Run files store the
    result, so any change to it needs a new format version. The code of a Custom function or set is
    not covered.
    """
    own: dict[str, int] = {}
    for part in block.parts:
        prefix = f"components[{part.group}]"
        level = None if part.limit is None else part.goal * part.limit
        arrays: dict[str, Any] = {" level": level, ".optimal": part.optimal}
        # The weight minus 1 is hashed, so that a weight of 1 adds nothing whether or not it is
        # stored.
        weight = (
            np.full(part.numerator.m, 1.0 * part.sense) if part.chain is None else part.chain.factor
        )
        arrays[".weight"] = (
            part.goal * weight - 1 if part.chain or part.sense != part.goal else None
        )
        found = [(part.numerator, key, array) for key, array in arrays.items()]
        for name, term in zip((".numerator", ".denominator"), part.terms, strict=False):
            for k, (inner, weights, summed) in enumerate(term.atoms):
                if summed and term.first:  # the rank with row 0 speaks for what all rows share
                    continue
                place = name if inner is term else f"{name}.terms[{k}]"
                named = inner.coefficients() | ({} if inner is term else {"weight": weights})
                found += [(inner, f"{place}.{key}", array) for key, array in named.items()]
        for term, key, array in found:
            if hasattr(array, "shape") and array.shape:
                digest = _digest(array, term.first * (array.shape[0] // term.m))
                own[prefix + key] = own.get(prefix + key, 0) + digest
    totals: dict[str, int] = {}
    for digests in block.layout.team.allgather(own):
        for key, digest in digests.items():
            totals[key] = totals.get(key, 0) + digest
    region = problem._region
    for key in ("lb", "ub", "A_ub", "b_ub", "A_eq", "b_eq"):
        totals[f"constraints.{key}"] = _digest(getattr(region, key), 0)
    for k, (center, radius) in enumerate(region.balls):
        totals[f"constraints.ball[{k}]"] = _digest(np.append(center, radius), 0)
    facts = {"sense": problem.sense, "the number of variables": str(problem.n)}
    facts["the number of components"] = str(problem.m)
    facts["the number of constraint rows"] = str(region.rows)
    facts["the number of custom sets"] = str(len(region.customs))
    for k, group in enumerate(problem._groups):
        facts[f"components[{k}]"] = _formula(group)
    if problem._inequalities:
        inequalities = feasible(problem._inequalities)
        own_facts = fingerprint(inequalities, ComponentBlock(inequalities, Team()))
        facts |= {
            k.replace("components", "inequalities"): v
            for k, v in own_facts.items()
            if "components" in k
        }
    return facts | {key: f"#{total % 2**64:016x}" for key, total in sorted(totals.items())}


def _formula(group: Group) -> str:
    """Describe the kinds of term in a group, as in "norm/affine"."""
    kinds = ("+".join(term._signature for term, _ in whole._weighted) for whole in group._terms)
    outside = "".join(f" {word}" for word in (group._apply, group._exponent) if word)
    return "/".join(kinds) + outside + " at_least" * group._at_least


def _digest(array: Any, first_row: int) -> int:
    """Return Σ mix(entry)·mix(position) modulo 2⁶⁴. Zeros add nothing, so sparse and
    dense agree.
    """
    total, width = 0, int(np.prod(array.shape[1:]))
    sparse = scipy.sparse.issparse(array)
    for part in chunks(array.shape[0], array.nnz // max(array.shape[0], 1) if sparse else width):
        start = (first_row + part.start) * width
        if sparse:
            rows = array[part].tocoo()
            values, at = rows.data, start + rows.row.astype(np.int64) * width + rows.col
        else:
            values, at = array[part].ravel(), np.arange(start, (first_row + part.stop) * width)
        total += int(_mix((values + 0.0).view(np.uint64)) @ (_mix(at.view(np.uint64)) | 1))
    return total


def _mix(words: Array) -> Array:
    """Scramble 64-bit words in place, with 0 as a fixed point."""
    words ^= words >> 31
    words *= _GOLDEN_RATIO
    words ^= words >> 29
    return words
