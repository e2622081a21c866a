"""What a search has found so far, and the limits at which it stops."""

import gc
import os
import resource
import sys
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from enum import StrEnum
from pathlib import Path
from time import monotonic

from veriproxy.explore.search.system import Remark, Weight

FURTHER = 20_000  # transitions that Until.SOON looks beyond the first violation
MAX_REMARKS = 100  # of each weight
RARELY = 20_000, 10, 1_000_000  # the garbage collector's thresholds in a search
_MEGABYTE = 1 << 20
_POLL = 0.05  # seconds between looks at the memory


class Until(StrEnum):
    """How far a search goes once it has a violation."""

    FIRST = "first"
    SOON = "soon"  # a little further, for the other properties
    END = "end"


class Stop(StrEnum):
    """Why a search ended early."""

    VIOLATION = "violation"
    TIME = "time"
    MEMORY = "memory"
    STATES = "states"
    INTERRUPT = "interrupt"


class Stopped(Exception):
    def __init__(self, why: Stop) -> None:
        self.why = why


@dataclass(frozen=True, slots=True)
class Limits:
    seconds: float | None = None
    megabytes: float | None = None  # for each process
    states: int | None = None
    depth: int | None = None
    until: Until = Until.END


@dataclass(slots=True)
class Tally:
    """Counts, and the first path to each remark. It outlives an interrupted search."""

    limits: Limits = field(default_factory=Limits)
    names: Collection[str] = ()  # the properties; with a violation of each, there is no more to look for
    progress: Callable[[int, int, int], None] | None = None  # takes the states, transitions and violations
    states: int = 0
    transitions: int = 0
    depth: int = 0
    cut: int = 0  # states that lie at the limit on depth, unexplored
    endless: int = 0  # states from which no run ends
    way_to_endless: tuple[str, ...] = ()  # to one of them
    found: dict[tuple[Weight, str, str], tuple[Remark, tuple[str, ...]]] = field(default_factory=dict)
    started: float = field(default_factory=monotonic)
    _enough: int | None = None  # the count of transitions at which to stop
    _due: float = 0.0

    @property
    def seconds(self) -> float:
        return monotonic() - self.started

    def remarks(self, weight: Weight) -> list[tuple[Remark, tuple[str, ...]]]:
        return [pair for pair in self.found.values() if pair[0].weight is weight]

    def record(self, remarks: Iterable[Remark], path: Callable[[], Iterable[str]]) -> None:
        for remark in remarks:
            if remark.identity in self.found:
                continue
            alike = [one.name for one, _ in self.remarks(remark.weight)]
            if len(alike) >= MAX_REMARKS and remark.name in alike:
                continue
            self.found[remark.identity] = remark, tuple(path())
            if remark.weight is Weight.VIOLATION and self.limits.until is not Until.END:
                if self.limits.until is Until.FIRST or {remark.name, *alike}.issuperset(self.names):
                    self._enough = 0
                elif self._enough is None:
                    self._enough = self.transitions + FURTHER

    def check(self) -> None:
        """Raises Stopped if no more states may be explored."""
        limits = self.limits
        if self._enough is not None and self.transitions >= self._enough:
            raise Stopped(Stop.VIOLATION)
        if limits.states is not None and self.states >= limits.states:
            raise Stopped(Stop.STATES)
        now = monotonic()
        if now < self._due:
            return
        self._due = now + _POLL
        if limits.seconds is not None and now - self.started >= limits.seconds:
            raise Stopped(Stop.TIME)
        if limits.megabytes is not None and megabytes_used() >= limits.megabytes:
            raise Stopped(Stop.MEMORY)
        if self.progress:
            self.progress(self.states, self.transitions, len(self.remarks(Weight.VIOLATION)))


def megabytes_used() -> float:
    """This process's resident memory; its peak, where the system doesn't tell the present."""
    try:
        with open("/proc/self/statm", "rb") as file:
            return int(file.read().split()[1]) * resource.getpagesize() / _MEGABYTE
    except OSError:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        return peak / (_MEGABYTE if sys.platform == "darwin" else 1024)


def megabytes_installed() -> float:
    """The machine's memory, or the container's if that is less."""
    size = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            size = min(size, int(Path("/sys/fs/cgroup", name).read_text()))
    return size / _MEGABYTE


@contextmanager
def no_collection() -> Iterator[None]:
    """The graph only grows, and looking through it for garbage would take a third of the time."""
    before = gc.get_threshold()
    gc.set_threshold(*map(max, before, RARELY))
    try:
        yield
    finally:
        gc.set_threshold(*before)
