"""Which component stands at each position of a cycle."""

from distsum.compiled.kernels import Kernel, helper
from distsum.compiled.structs import call
from distsum.interface.options import ORDERS
from distsum.methods.incremental.token import Token
from distsum.methods.incremental.walk import Walk, draw

SHIFT, RESHUFFLE = ORDERS.index("shift"), ORDERS.index("reshuffle")


def positions(m: int, order: int) -> int:
    """A reshuffled cycle has a power of two, some of them empty."""
    return 1 << (m - 1).bit_length() if order == RESHUFFLE else m


@helper
def next_run(w: Walk, t: Token) -> tuple[int, int]:
    """The component at the token's position, or −1; and how many follow in their own order."""
    if w.order == RESHUFFLE:
        return int(call(w.reshuffled, w, t)), 1
    shift = t.iteration if w.order == SHIFT else 0
    return (t.lap.position + shift) % w.m, t.lap.stop - t.lap.position


@Kernel
def reshuffled(w: Walk, t: Token) -> float:
    """Swap the halves of every node of a binary tree at random, then rotate. Each subtree stays
    together, so a block is visited in O(log m) runs, however the ranks cut the components."""
    position, nodes = t.lap.position, 2 * w.positions * t.iteration
    index, node, bit = position, 1, w.positions >> 1
    while bit:
        index ^= bit * (draw(w, t, nodes + node) & 1)
        node, bit = 2 * node + ((position & bit) != 0), bit >> 1
    return (index + draw(w, t, nodes) % w.m) % w.m if index < w.m else -1
