"""An estimate of the size of the tree, from the structure of the problem alone.

The tree grows exponentially with the dimension of the space that is branched in: the number of
nonconvex components in the lifted space, or that of the variables in the reduced space. All figures
here are fitted to the random problems in the cost table of docs/global.md.
"""

import math

from distsum.compiled.products import row_norms
from distsum.methods.branch.spatial.terms import is_convex_alone, is_log_of_ratio
from distsum.prepare.part import Part
from distsum.prepare.presolved import PresolvedProblem
from distsum.sets.parallel_rows import affine_hashes

_FEW_COMPONENTS = 12  # nonconvex ones, which the lifted space takes in seconds at most
_MAX_COUNTED = 5000  # components; more are all taken to be nonconvex, which spares a pass over them
# The following are fitted to timings. Both spaces take equally long near this many nonconvex
# components for each n².
_COMPONENTS_PER_SQUARE = 0.6
_FEW_COMPONENTS = 10  # up to this many nonconvex ones, the lifted LP is small whatever n is
# With more components, even convex ones, and so few variables, the lifted space is the slower.
_MANY_COMPONENTS, _FEW_VARIABLES = 200, 5
# The reduced space takes about _SECONDS_PER_COMPONENT·m·_GROWTH^(n − _BASE_DIMENSION) seconds.
_SECONDS_PER_COMPONENT, _GROWTH, _BASE_DIMENSION = 0.01, 8, 4
# The nonconvex components that the lifted space takes within a minute, and within hours. Logarithms
# of ratios have tighter relaxations than other ratios.
_LIFTED_REACH, _LIFTED_REACH_WITH_LOGS = (12, 20), (20, 40)
# Beyond these numbers of stored entries, a search takes more than a minute, or is hopeless.
_QUICK_ENTRIES, _MAX_ENTRIES = 200_000, 2_000_000
_MINUTE, _DAY = 60, 24 * 3600


def dimension(presolved: PresolvedProblem) -> int:
    """Return the number of variables that are not fixed, less the number of equalities."""
    region = presolved.region
    return max(int((region.lb < region.ub).sum()) - len(region.b_eq), 0)


def nonconvex_components(presolved: PresolvedProblem) -> int:
    """Collective: count the components that need branching.

    Ratios without an outer function count once for each distinct denominator.
    """
    if presolved.m > _MAX_COUNTED:
        return presolved.m
    own = {key for part in presolved.block.parts for key in _nonconvex_keys(part)}
    return len(set().union(*presolved.team.allgather(own)))


def _nonconvex_keys(part: Part) -> list[object]:
    """Return a key for each nonconvex component, which those with one denominator share."""
    distinct: list[object] = [*range(part.first, part.first + part.numerator.m)]
    if part.chain is not None and part.chain.outers:
        return distinct
    if part.denominator is None:
        return [] if is_convex_alone(part.numerator) else distinct
    if all(atom.summed for atom in part.denominator.atoms):
        return [("shared", part.group)]
    if not part.denominator.affine or (form := part.denominator.inner()) is None:
        return distinct
    hashes = part.denominator_sign * affine_hashes(form.A, form.b)
    return [("affine", value) for value in hashes[row_norms(form.A) > 0].tolist()]


def prefers_reduced_space(presolved: PresolvedProblem) -> bool:
    """Return whether branching on the n variables should beat branching on the m components.

    A node of the lifted space costs about m³, but far fewer are needed.
    """
    n = dimension(presolved)
    if presolved.m > _MANY_COMPONENTS and n <= _FEW_VARIABLES:
        return True
    return nonconvex_components(presolved) > max(_FEW_COMPONENTS, _COMPONENTS_PER_SQUARE * n**2)


def _reduced_space_fits(presolved: PresolvedProblem, seconds: float) -> bool:
    """Return whether the reduced space is expected to finish within this time."""
    allowed_growth = seconds / (_SECONDS_PER_COMPONENT * presolved.m)
    return math.log(allowed_growth, _GROWTH) >= dimension(presolved) - _BASE_DIMENSION


def has_small_tree(presolved: PresolvedProblem) -> bool:
    """Collective: return whether the search is likely to end within about a second."""
    if presolved.m <= _FEW_COMPONENTS or _reduced_space_fits(presolved, 1.0):
        return True
    return nonconvex_components(presolved) <= _FEW_COMPONENTS


def describe_tree_size(presolved: PresolvedProblem) -> str:
    """Collective: return a sentence on whether `global` would finish.

    It is empty if `global` is needless, or would refuse the problem.
    """
    is_refused = presolved.feasibility or presolved.block.custom or presolved.region.customs
    if presolved.pseudoconvex or is_refused:
        return ""
    entries = presolved.block.entries + presolved.region.entries
    unlikely = "A proof by --method global is unlikely to finish at this size"
    if entries > _MAX_ENTRIES:
        return f"{unlikely}."
    count = nonconvex_components(presolved)
    ratios = [part for part in presolved.block.parts if part.denominator is not None]
    (has_other_ratios,) = presolved.team.any(not all(map(is_log_of_ratio, ratios)))
    in_seconds, in_hours = _LIFTED_REACH if has_other_ratios else _LIFTED_REACH_WITH_LOGS
    if entries <= _QUICK_ENTRIES and (
        count <= in_seconds or _reduced_space_fits(presolved, _MINUTE)
    ):
        return "At this size --method global is likely to prove the optimum within a minute."
    if count <= in_hours or _reduced_space_fits(presolved, _DAY):
        return "--method global may prove the optimum, but at this size that can take hours."
    n = dimension(presolved)
    return f"{unlikely}: {count:,} components that are not convex, in {n:,} dimensions."
