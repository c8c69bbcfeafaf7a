"""Which component stands at each position of a cycle."""

from distsum._options import ORDERS
from distsum.compiled.kernels import helper
from distsum.methods.incremental.token import Token
from distsum.methods.incremental.walk import Walk, draw

CYCLIC, SHIFT, RESHUFFLE = map(ORDERS.index, ("cyclic", "shift", "reshuffle"))


@helper
def positions(m: int, order: int) -> int:
    """A reshuffled cycle has a power of two, some of them empty."""
    count = 1
    while count < m:
        count *= 2
    return count if order == RESHUFFLE else m


@helper
def next_run(w: Walk, t: Token) -> tuple[int, int]:
    """The component at the token's position, or −1; and how many follow in their own order."""
    position = t.lap.position
    if w.order != RESHUFFLE:
        shift = t.iteration if w.order == SHIFT else 0
        return (position + shift) % w.m, t.lap.stop - position
    # Swap the halves of every node of a binary tree at random, then rotate. Each subtree stays
    # together, so a block is visited in O(log m) runs, however the ranks cut the components.
    count = positions(w.m, w.order)
    nodes, index, node, bit = 2 * count * t.iteration, position, 1, count >> 1
    while bit:
        index ^= bit * (draw(w, t, nodes + node) & 1)
        node, bit = 2 * node + ((position & bit) != 0), bit >> 1
    return (index + draw(w, t, nodes) % w.m) % w.m if index < w.m else -1, 1
