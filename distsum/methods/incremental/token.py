"""A start's whole state, which travels from owner to owner.

It is a `Token`, followed by the point z within a cycle, the projection's warm start, the iterate x
and the best point. So a start can stop after any component, and go on at any rank.
"""

import numpy as np

from distsum.compiled.structs import Struct

RUNNING, SOLVED, AT_REST, CIRCLING, NO_PROGRESS, LOST = range(6)  # how a start ended


class Lap(Struct):
    """A visit to every component in turn, to add up f(x), to step z, or both."""

    surveying: int
    stepping: int
    position: int
    stop: int


class Survey(Struct):
    """What is known of f; see survey.py."""

    surveyed: int  # the last iteration whose f is known
    fun: float
    met: int  # whether that f is within the tolerance
    best: float
    unit: float
    # Of the lap in progress.
    total: float
    size: float
    unmet: int
    # The last real improvement.
    mark: float
    mark_iteration: int
    halvings: int  # of the default step, for lack of one
    halved_at: int


class Choice(Struct):
    """The component of the next step, in random and sgpm."""

    chosen: int
    score: float
    draws: int
    rejections: int
    counting: int
    count: int


class Token(Struct):
    start: int
    iteration: int
    ending: int
    step: float  # the length that the rule gives
    longest: float  # of the steps since the last survey
    lap_longest: float
    stepped: int  # in this lap
    moved: int  # z, by more than rounding
    gain: float  # of this lap's steps; see cuts.py
    lap: Lap
    survey: Survey
    choice: Choice


token_at = Token.caster()
TOKEN_BYTES = np.dtype(Token.scalar_fields()).itemsize


def token_type(n: int, warm: int, *, string: bool = False) -> np.dtype:
    """A string has no x and no best point of its own: it uses those of its start."""
    vectors = {"z": n, "warm": warm} | ({} if string else {"x": n, "best_x": n})
    return np.dtype([*Token.scalar_fields(), *((key, "f8", (k,)) for key, k in vectors.items())])
