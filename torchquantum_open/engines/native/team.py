"""Several threads inside one solve.

Every thread runs the same kernel on its own share of each vector. They meet between passes, and
agree there on maxima, which do not depend on how the entries were shared. So all take the same
branches, and the states are those of one thread to the last digit.

A waiting thread spins, which pays only while each has a core. If they mostly wait, the first
takes over all shares and the others leave.
"""

import threading
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchquantum_open.engines.native.jit import inlined, subroutine
from torchquantum_open.engines.native.lanes import WIDTH, aligned_zeros
from torchquantum_open.engines.native.signals import acquire, now, release, yield_core

# Places in `Team.share`. A thread has COUNT entries of each plane from FIRST on, and GAP lies
# between its two stretches. SIZE is the number of threads.
SIZE, FIRST, COUNT, GAP = range(4)
# Places in `Team.notes`. Those from VALUES on are what `agree` works on.
_MEETINGS, _BEGAN, _WAITED, _GRACE, VALUES = range(5)

_SPINS_BEFORE_YIELDING = 4000
# A team breaks up when a thread has waited this long, and this share of its time besides.
_GRACE_SECONDS, _MOST_WAITING = 2e-3, 0.25
# A long solve puts up with more, as one hiccup should not cost it its threads.
_GRACE_SHARE = 0.02


class Team(NamedTuple):
    """One thread's view of its team."""

    rank: int
    share: np.ndarray
    notes: np.ndarray
    board: np.ndarray  # shared: for each thread, two slots that take turns
    cancelled: np.ndarray


def form_team(
    size: int, plane: int, values: int, cancelled: np.ndarray, seconds: float
) -> list[Team]:
    """The views of `size` threads that agree on up to `values` numbers, for about `seconds`."""
    board = aligned_zeros(2 * size * _slot_length(1 + values)) if size > 1 else np.zeros(0)
    cuts = [plane // WIDTH * rank // size * WIDTH for rank in range(size + 1)]
    views = []
    for rank in range(size):
        count = cuts[rank + 1] - cuts[rank]
        share = np.array([size, cuts[rank], count, plane - count])
        # The spare length keeps the notes of different threads off each other's cache lines.
        notes = np.zeros(VALUES + values + WIDTH)
        notes[_GRACE] = _GRACE_SECONDS + _GRACE_SHARE * seconds
        views.append(Team(rank, share, notes, board, cancelled))
    return views


def run_team(views: list[Team], job: Callable[[Team], None]) -> None:
    """Run `job` for every view at once; the first on this thread."""
    failures: list[BaseException] = []

    def guarded(view: Team) -> None:
        try:
            job(view)
        except BaseException as failure:
            view.cancelled[0] = True
            failures.append(failure)

    others = [
        threading.Thread(target=guarded, args=(view,), name="torchquantum_open team")
        for view in views[1:]
    ]
    try:
        for thread in others:
            thread.start()
        job(views[0])
        for thread in others:
            thread.join()
    except BaseException:
        views[0].cancelled[0] = True
        raise
    if failures:
        raise failures[0]


def _slot_length(numbers: int) -> int:
    return -(-numbers // WIDTH) * WIDTH


@inlined
def owned(team: Team, size: int) -> int:
    """How many entries the thread has of a vector of `size`: one plane or two."""
    count = team.share[COUNT]
    return count if size == count + team.share[GAP] else 2 * count


@inlined
def bounds(team: Team) -> tuple[int, int, int]:
    """What `place` needs, read once before a loop."""
    return team.share[FIRST], team.share[COUNT], team.share[GAP]


@inlined
def place(share: tuple[int, int, int], j: int) -> int:
    """Where the thread's entry j lies in a vector."""
    first, count, gap = share
    return first + j + (gap if j >= count else 0)


@inlined
def owns(team: Team, offset: int) -> bool:
    first, count, gap = bounds(team)
    return 0 <= offset % (count + gap) - first < count


@subroutine
def _wait(team: Team, slot: int, meeting: float) -> None:
    for _ in range(_SPINS_BEFORE_YIELDING):
        if acquire(team.board, slot) >= meeting:
            return
    since = now()
    while acquire(team.board, slot) < meeting and not team.cancelled[0]:
        yield_core()
    team.notes[_WAITED] += now() - since


@subroutine
def _convene(team: Team, count: int) -> None:
    notes, board, size = team.notes, team.board, team.share[SIZE]
    notes[_MEETINGS] += 1
    length = len(board) // (2 * size)
    turn = int(notes[_MEETINGS]) % 2 * length
    own = 2 * length * team.rank + turn
    for k in range(count):
        board[own + 1 + k] = notes[VALUES + k]
    release(board, own, notes[_MEETINGS])
    for rank in range(size):
        slot = 2 * length * rank + turn
        _wait(team, slot, notes[_MEETINGS])
        for k in range(count):
            if rank == 0 or board[slot + 1 + k] > notes[VALUES + k]:
                notes[VALUES + k] = board[slot + 1 + k]
    if notes[_MEETINGS] == 1:
        notes[_BEGAN], notes[_WAITED] = now(), 0.0


@inlined
def agree(team: Team, count: int) -> None:
    """Wait for all threads, and replace the first `count` values by their maxima among them."""
    if team.share[SIZE] > 1:
        _convene(team, np.int64(count))


@inlined
def meet(team: Team) -> None:
    agree(team, np.int64(0))


@inlined
def stays(team: Team) -> bool:
    """Meet between steps, and break the team up if it does not pay. False for who must leave."""
    if team.share[SIZE] == 1:
        return True
    patience = team.notes[_GRACE] + _MOST_WAITING * (now() - team.notes[_BEGAN])
    team.notes[VALUES] = team.notes[_WAITED] > patience
    agree(team, np.int64(1))
    if not team.notes[VALUES]:
        return True
    team.share[COUNT] += team.share[GAP]
    team.share[SIZE], team.share[FIRST], team.share[GAP] = 1, 0, 0
    return team.rank == 0
