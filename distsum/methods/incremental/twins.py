"""`low <= A·x <= high`, written as two groups of one matrix, and swept as one.

The owner of a row of the first group steps on whichever limit is missed, so a cycle reads the
matrix once. That is another order than the problem's, so only `auto` takes it.
"""

import numpy as np

from distsum.core.types import Array
from distsum.model.terms.affine import AffineRows
from distsum.prepare.component import PartData
from distsum.prepare.part import Part
from distsum.prepare.presolved import PresolvedProblem


def is_plain(part: Part) -> bool:
    """Whether each component's gradient lies along its row of an Affine term."""
    return type(part.numerator) is AffineRows and part.denominator is None


def find_twins(presolved: PresolvedProblem) -> dict[int, Array | None]:
    """Collective. For the first group of each pair, the second's limits on A·x; else None."""
    if not presolved.feasibility:
        return {}
    team, parts = presolved.team, {part.group: part for part in presolved.block.parts}
    # Weights can cut a group into parts of either sense, and count an excess in other units.
    kinds: dict[int, set[int]] = {}
    own_kinds = [(p.group, p.sense * (is_plain(p) and not p.chain)) for p in presolved.block.parts]
    for k, sense in team.pooled(own_kinds):
        kinds.setdefault(k, set()).add(sense)
    senses = {k: min(kind) for k, kind in kinds.items() if kind in ({1}, {-1})}
    single: dict[tuple[int, int], int] = {}
    twins: dict[int, Array | None] = {}
    for k, sense in sorted(senses.items()):
        ((term, _),) = presolved.problem._groups[k]._numerator._weighted
        matrix = id(vars(term)["A"])
        if (first := single.pop((matrix, -sense), None)) is None:
            single[matrix, sense] = k
            continue
        own = [parts[k].level - parts[k].numerator.fields["b"]] if k in parts else []
        twins[first], twins[k] = np.concatenate(team.pooled(own)), None
    return twins


def twin_of(part: Part, limits: Array) -> PartData:
    twin, numerator = part.data.copy(), part.numerator
    twin.sense, twin.level = (
        -part.sense,
        limits[numerator.first : numerator.first + numerator.m] + numerator.fields["b"],
    )
    return twin
