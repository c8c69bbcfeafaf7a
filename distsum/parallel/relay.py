"""Token passing: fixed-size states that travel to whichever rank must work on them next.

Several tokens are in flight at once, so a rank works on one while others are elsewhere.
"""

from collections import deque
from collections.abc import Callable, Sequence

import numpy as np

from distsum.core.types import Array
from distsum.parallel.team import Team

PARK = -1  # returned in place of a rank, for a token that needs no more work in this round
# The message tag that ends a round. Token k travels with tag 2k + 1, and once parked with 2k + 2.
_OVER = 0


def relay(
    team: Team, tokens: Array, holders: Sequence[tuple[int, int]], work: Callable[[int], int]
) -> None:
    """Run one round of work on the rows of `tokens`, a matrix of 8-byte words. Collective.

    `holders` lists (token, rank that works on it first). `work(k)` updates row k and returns the
    rank that must go on with it, or PARK. Parked tokens are sent to rank 0, which ends the round
    once it has them all and broadcasts them, so that every rank has the same `tokens` again.
    """
    comm = team.comm
    ready = deque(token for token, rank in holders if rank == team.rank)
    if comm is None:
        for token in ready:
            while work(token) != PARK:
                pass
        return

    from mpi4py import MPI

    status, inbox, unparked = MPI.Status(), np.empty_like(tokens[0]), len(holders)
    # Blocking sends would deadlock when two ranks send to each other.
    sending = dict.fromkeys(range(len(tokens)), MPI.REQUEST_NULL)
    while unparked:
        if ready and not comm.Iprobe():
            token = ready.popleft()
            target = work(token)
            if target == team.rank:
                ready.append(token)
            elif target != PARK:
                sending[token] = comm.Isend(tokens[token], target, 2 * token + 1)
            elif team.rank:
                sending[token] = comm.Isend(tokens[token], 0, 2 * token + 2)
            else:
                unparked -= 1
            continue
        comm.Recv(inbox, status=status)
        if status.tag == _OVER:
            break
        token, is_parked = divmod(status.tag - 1, 2)
        sending[token].Wait()
        tokens[token] = inbox
        if is_parked:
            unparked -= 1
        else:
            ready.append(token)
    if team.rank == 0 and holders:
        for rank in range(1, team.size):
            comm.Send(inbox[:0], rank, _OVER)
    MPI.Request.Waitall(list(sending.values()))
    comm.Bcast(tokens)
