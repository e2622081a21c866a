"""The tasks that a worker runs. Each can run anywhere: what a worker remembers only saves it time.

A state can't leave its process, so it travels as a digest, and as the transitions that lead to it.
"""

from collections import deque
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, suppress
from time import monotonic
from typing import NamedTuple, Protocol

from veriproxy.errors import InputError
from veriproxy.explore.search.system import Expansion, Remark, System
from veriproxy.explore.search.tally import Limits, Stopped, Tally, megabytes_used
from veriproxy.explore.search.walks import walk

_SLICE = 0.2  # seconds after which a task hands back what it has
_AHEAD = 200  # a task with fewer states than this goes on to their successors, to save round trips
_MOST_STATES = 2_000_000
_MOST_SESSIONS = 4

UNEVEN = (
    "the app behaves differently in a worker. It may read a file that the worker lacks (list it under "
    "explore.files), depend on the machine, or iterate over a set of strings (give every process the same "
    "PYTHONHASHSEED)"
)


class Recipe(Protocol):
    """Builds a system in another process. It can be pickled."""

    def build(self) -> AbstractContextManager[System]: ...


class Job(NamedTuple):
    """A state to expand: `names` lead to it from `base`, a state that the worker should have."""

    base: int
    names: tuple[str, ...]
    digest: int


class Report(NamedTuple):
    expansions: dict[int, Expansion]  # by digest; their moves lead to digests too
    tally: Tally | None  # of walks
    seen: set[int]  # by walks
    caveats: Sequence[Remark]
    megabytes: float


class Session:
    """One search's system, in one worker."""

    def __init__(self, recipe: Recipe, root: int) -> None:
        self.resources = ExitStack()
        self._system = self.resources.enter_context(recipe.build())
        if self._system.digest(self._system.initial) != root:
            self.resources.close()
            raise InputError(UNEVEN)
        self._root = root
        self._states: dict[int, Hashable] = {root: self._system.initial}
        self._expanded: set[int] = set()

    def expand(self, jobs: Sequence[Job]) -> Report | None:
        if len(self._states) > _MOST_STATES:
            self._states, self._expanded = {self._root: self._system.initial}, set()
        if any(job.base not in self._states for job in jobs):
            return None
        due = monotonic() + _SLICE
        done: dict[int, Expansion] = {}
        for job in jobs:
            self._reach(job)
            done[job.digest] = self._expand(job.digest)
            if monotonic() > due:
                break
        ahead = deque(done.values())
        while ahead and len(done) < _AHEAD and monotonic() < due:
            for move in ahead.popleft().moves:
                if move[1] not in self._expanded:
                    done[move[1]] = self._expand(move[1])
                    ahead.append(done[move[1]])
        return Report(done, None, set(), self._system.caveats(), megabytes_used())

    def walk(self, seed: int, numbers: range, limits: Limits) -> Report:
        tally = Tally(limits)
        seen: set[Hashable] = set()
        with suppress(Stopped):  # the caller has the same limits, and stops too
            walk(self._system, tally, seed, numbers, seen)
        return Report(
            {}, tally, set(map(self._system.digest, seen)), self._system.caveats(), megabytes_used()
        )

    def _reach(self, job: Job) -> None:
        if job.digest in self._states:
            return
        state: Hashable | None = self._states[job.base]
        for name in job.names:
            if (state := self._system.after(state, name)) is None:
                break
        if state is None or self._system.digest(state) != job.digest:
            raise InputError(UNEVEN)
        self._states[job.digest] = state

    def _expand(self, digest: int) -> Expansion:
        moves, remarks, allowed = self._system.expand(self._states[digest])
        self._expanded.add(digest)
        named = []
        for name, state, access, said in moves:
            self._states[target := self._system.digest(state)] = state
            named.append((name, target, access, said))
        return Expansion(named, remarks, allowed)


Work = Callable[[Session], Report | None]

_sessions: dict[str, Session] = {}
# An app's greenlets belong to one thread, and Dask calls from any of several.
_thread = ThreadPoolExecutor(1, "veriproxy-explore")


def perform(search: str, recipe: Recipe | None, root: int, work: Work) -> Report | None:
    """None if this worker lacks the recipe or a base state, as after a restart."""

    def in_thread() -> Report | None:
        if search not in _sessions:
            if recipe is None:
                return None
            if len(_sessions) >= _MOST_SESSIONS:
                _forget(next(iter(_sessions)))
            _sessions[search] = Session(recipe, root)
        return work(_sessions[search])

    return _thread.submit(in_thread).result()


def forget(search: str) -> None:
    _thread.submit(_forget, search).result()


def _forget(search: str) -> None:
    if session := _sessions.pop(search, None):
        session.resources.close()
