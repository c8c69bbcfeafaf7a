"""Tokens that travel from rank to rank, several at a time."""

from collections import deque
from collections.abc import Callable, Sequence

import numpy as np

from distsum.core.types import Array
from distsum.parallel.team import Team

PARK = -1
_OVER = 0  # the tag that ends a round; token k travels with tag 2k + 1, and goes home with 2k + 2


def relay(
    team: Team, tokens: Array, holders: Sequence[tuple[int, int]], work: Callable[[int], int]
) -> None:
    """Collective: one round of work on the rows of `tokens`, a matrix of 8-byte words.

    `holders` lists (token, rank that works on it first). `work(k)` updates row k and returns the
    rank that must go on with it, or PARK. Parked tokens go home to the coordinator, rank 0, which
    ends the round once it has them all. Then every rank has the same `tokens` again.
    """
    comm = team.comm
    ready = deque(token for token, rank in holders if rank == team.rank)
    if comm is None:
        for token in ready:
            while work(token) != PARK:
                pass
        return

    from mpi4py import MPI

    status, inbox, away = MPI.Status(), np.empty_like(tokens[0]), len(holders)
    # Sends do not block: two ranks may be sending to each other.
    sending = dict.fromkeys(range(len(tokens)), MPI.REQUEST_NULL)
    while away:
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
                away -= 1
            continue
        comm.Recv(inbox, status=status)
        if status.tag == _OVER:
            break
        token, home = divmod(status.tag - 1, 2)
        sending[token].Wait()
        tokens[token] = inbox
        if home:
            away -= 1
        else:
            ready.append(token)
    if team.rank == 0 and holders:
        for rank in range(1, team.size):
            comm.Send(inbox[:0], rank, _OVER)
    MPI.Request.Waitall(list(sending.values()))
    comm.Bcast(tokens)
