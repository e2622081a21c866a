"""The tasks that a worker runs. Each can run anywhere: what a worker remembers only saves it time.

A state can't leave its process, so it travels as a label, and as the transitions that lead to it.
"""

from collections import deque
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, suppress
from time import monotonic
from typing import Any, NamedTuple, Protocol

from veriproxy.errors import InputError
from veriproxy.explore.search.system import Move, Remark, System
from veriproxy.explore.search.tally import Limits, Stopped, Tally, megabytes_used
from veriproxy.explore.search.walks import walk

_SLICE = 0.1  # seconds after which a task hands back what it has
# A task with few states, which took little time, goes on to their successors to save round trips.
_AHEAD, _AHEAD_SECONDS = 200, 0.02
_MOST_STATES = 2_000_000
_MOST_SESSIONS = 4
FAMILY = (1 << 32) - 1  # the bits of a label that are its state's family

UNEVEN = (
    "the app behaves differently in a worker. It may read a file that the worker lacks (list it under "
    "explore.files), depend on the machine, or iterate over a set of strings (give every process the same "
    "PYTHONHASHSEED)"
)


class Divisible(System, Protocol):
    def family(self, state: Any) -> int:
        """A number under 2**32, equal in every process for states that share their slow work."""


class Recipe(Protocol):
    """Builds a system in another process. It can be pickled."""

    def build(self) -> AbstractContextManager[Divisible]: ...


def label_of(system: Divisible, state: Hashable) -> int:
    return system.digest(state) << FAMILY.bit_length() | system.family(state)


class Job(NamedTuple):
    """A state to expand: `names` lead to it from `base`, a state that the worker should have."""

    base: int
    names: tuple[str, ...]
    label: int


Plain = tuple[Sequence[Move], tuple[Remark, ...], Sequence[int] | None]  # an Expansion, quicker to pickle


class Report(NamedTuple):
    expansions: dict[int, Plain]  # by label; their moves lead to labels too
    tally: Tally | None  # of walks
    seen: set[int]  # by walks
    caveats: Sequence[Remark]
    megabytes: float


class Session:
    """One search's system, in one worker."""

    def __init__(self, recipe: Recipe, root: int) -> None:
        self.resources = ExitStack()
        self._system = self.resources.enter_context(recipe.build())
        if label_of(self._system, self._system.initial) != root:
            self.resources.close()
            raise InputError(UNEVEN)
        self._root = root
        self._forget_states()

    def expand(self, jobs: Sequence[Job]) -> Report | None:
        if len(self._states) > _MOST_STATES:
            self._forget_states()
        if any(job.base not in self._states for job in jobs):
            return None
        start = monotonic()
        done: dict[int, Plain] = {}
        for job in jobs:
            self._reach(job)
            done[job.label] = self._expand(job.label)
            if monotonic() > start + _SLICE:
                break
        ahead = deque(move[1] for moves, _, _ in done.values() for move in moves if len(done) < _AHEAD)
        while ahead and len(done) < _AHEAD and monotonic() < start + _AHEAD_SECONDS:
            if (label := ahead.popleft()) not in self._expanded:
                done[label] = self._expand(label)
                ahead += (move[1] for move in done[label][0])
        return Report(done, None, set(), self._system.caveats(), megabytes_used())

    def walk(self, seed: int, numbers: range, limits: Limits) -> Report:
        tally = Tally(limits)
        seen: set[Hashable] = set()
        with suppress(Stopped):  # the caller has the same limits, and stops too
            walk(self._system, tally, seed, numbers, seen)
        return Report(
            {}, tally, set(map(self._system.digest, seen)), self._system.caveats(), megabytes_used()
        )

    def _forget_states(self) -> None:
        self._states: dict[int, Hashable] = {self._root: self._system.initial}
        self._labels: dict[Hashable, int] = {self._system.initial: self._root}
        self._expanded: set[int] = set()

    def _label(self, state: Hashable) -> int:
        label = self._labels[state] = label_of(self._system, state)
        self._states[label] = state
        return label

    def _reach(self, job: Job) -> None:
        if job.label in self._states:
            return
        state: Hashable | None = self._states[job.base]
        for name in job.names:
            if (state := self._system.after(state, name)) is None:
                break
        if state is None or self._label(state) != job.label:
            raise InputError(UNEVEN)

    def _expand(self, label: int) -> Plain:
        moves, remarks, allowed = self._system.expand(self._states[label])
        self._expanded.add(label)
        known = self._labels.get
        named = [
            (name, known(state) or self._label(state), access, said) for name, state, access, said in moves
        ]
        return named, remarks, allowed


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
