"""An app as a function from a state and an input to a state and some messages.

A state is a snapshot. A suspended thread's stack can't be copied, so before such a thread runs on for a
second time from the same point, it is brought there again by replaying the inputs since it began.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from hashlib import blake2b
from pathlib import Path
from typing import Any, NamedTuple

from veriproxy.errors import InputError
from veriproxy.explore.world.app.heap import Heap, Uncopyable
from veriproxy.explore.world.app.outside import Outside
from veriproxy.explore.world.app.records import Snapshot
from veriproxy.explore.world.app.runtime import Input, Runtime
from veriproxy.explore.world.app.tasks import Stale, Timer
from veriproxy.explore.world.events import Event
from veriproxy.explore.world.layout import Layout
from veriproxy.explore.world.messages import Message

_ALL_CHECKED = 256  # so many steps are all run twice, and after that
_ONE_IN = 8
_MOST_THREADS = 64  # suspended greenlets that are kept
_CAUSES = "It may read a file, the network, os.urandom or id(), or keep state inside an installed library"


@dataclass(frozen=True, slots=True, eq=False)
class AppState:
    """There is one object for each digest."""

    digest: bytes
    snapshot: Snapshot = field(repr=False)
    parent: AppState | None = field(repr=False)  # kept only while a thread is suspended
    input: Input = field(repr=False)
    depth: int = field(repr=False)  # how many parents it has
    timers: tuple[Timer, ...] = field(repr=False)
    draws: bool = field(repr=False)  # it has used randomness


class Outcome(NamedTuple):
    state: AppState
    sent: tuple[tuple[str, bytes], ...]
    events: tuple[Event, ...]


class Trial(NamedTuple):
    """What the handlers did in a rehearsal. The messages are os-ken's objects, never serialised."""

    sent: list[tuple[str, Any]]
    errors: list[BaseException]


class App:
    """Raises InputError for an app that can't be loaded or copied, or that isn't deterministic."""

    def __init__(self, path: Path, layout: Layout) -> None:
        self._path, self._bound = path, layout.scenario.timers
        self._states: dict[bytes, AppState] = {}
        self._latest: AppState | None = None  # the objects are as this state has them
        self._runs, self._credit = 0, _ALL_CHECKED
        if not path.is_file():
            raise InputError("there is no such file" if not path.exists() else "it is not a file", str(path))
        with self._blamed():
            first = Runtime(path, layout)
            self.runtime = Runtime(path, layout)
            self._heap = _heap_of(self.runtime)
            with first.entered():
                other = _heap_of(first).take(first.roots)
            with self.runtime.entered():
                self.initial = self._capture(None, ())
            if other.digest != self.initial.snapshot.digest:
                raise InputError(
                    f"it behaves differently on replay: loading it twice gives two states. {_CAUSES}"
                )
            self._outside = Outside(self.runtime.modules)

    def step(self, state: AppState, given: Input, what: Callable[[], str]) -> Outcome:
        """`what` describes the input, for errors."""
        with self._blamed(), self.runtime.entered():
            before = self._outside.read()
            outcome = self._step(state, given)
            if name := self._outside.changed(before):
                raise Uncopyable(f"it changes {name}, which belongs to Python or to an installed library")
            self._runs += 1
            self._credit += 1
            # To run a thread again takes a replay, so the other steps have to have paid for that.
            cost = state.depth * self.runtime.scheduler.resumed
            if (self._runs <= _ALL_CHECKED or not self._runs % _ONE_IN) and cost <= self._credit:
                self._credit -= cost
                if self._latest is not None:  # it is new, and the second run's threads are the live ones
                    del self._states[self._latest.digest]
                first, outcome = outcome, self._step(state, given)
                _compare(first, outcome, what)
            return outcome

    def rehearse(self, state: AppState, given: Input) -> Trial:
        """Runs the handlers, and keeps nothing."""
        with self._blamed(), self.runtime.entered():
            try:
                self._run(state, given, rehearsing=True)
            finally:
                self.runtime.rehearsing = False
            return Trial(self.runtime.sent, self.runtime.errors)

    def show(self, state: AppState) -> None:
        """Gives the live objects this state."""
        self._latest = None
        state.snapshot.restore()

    @contextmanager
    def _blamed(self) -> Iterator[None]:
        try:
            yield
        except Uncopyable as error:
            raise InputError(f"the app has state that can't be copied: {error}", str(self._path)) from None
        except InputError as error:
            cause = (
                error.cause.replace("it ", "the app ", 1) if error.cause.startswith("it ") else error.cause
            )
            raise InputError(cause, error.place or str(self._path)) from None

    def _step(self, state: AppState, given: Input) -> Outcome:
        self._run(state, given)
        return Outcome(self._capture(state, given), tuple(self.runtime.sent), tuple(self.runtime.events))

    def _run(self, state: AppState, given: Input, rehearsing: bool = False) -> None:
        runtime, latest, self._latest = self.runtime, self._latest, None
        runtime.scheduler.era += state is not latest
        runtime.scheduler.end_threads(keep=_MOST_THREADS)
        state.snapshot.restore()
        try:
            runtime.rehearsing = rehearsing
            runtime.run(given)
        except Stale:
            runtime.rehearsing = False
            self._replay(state, checked=not rehearsing)  # a rehearsal may run instrumented code
            runtime.rehearsing = rehearsing
            runtime.run(given)

    def _replay(self, state: AppState, checked: bool) -> None:
        way, start = [], state
        while start.parent is not None:
            way.append(start)
            start = start.parent
        self.runtime.scheduler.end_threads()
        start.snapshot.restore()
        for one in reversed(way):
            self.runtime.run(one.input)
            if one.snapshot.has_sets or one is state:
                snapshot = self._heap.take(self.runtime.roots, one.snapshot)
                if checked and snapshot.digest != one.snapshot.digest:
                    raise InputError(
                        f"it behaves differently on replay: the same events give another state. {_CAUSES}"
                    )
                snapshot.restore()

    def _capture(self, parent: AppState | None, given: Input) -> AppState:
        scheduler = self.runtime.scheduler
        snapshot = self._heap.take(self.runtime.roots, parent.snapshot if parent else None)
        stacks, digest = [task.stack for task in scheduler.timeline.tasks if task.stack], snapshot.digest
        if parent is not None and not all(stack.whole for stack in stacks):
            # Part of a stack can't be seen, so only the way that led here describes this state.
            digest = blake2b(digest + parent.digest + repr(given).encode(), digest_size=16).digest()
        if digest not in self._states:
            timers, draws = tuple(scheduler.timers(self._bound)), scheduler.timeline.draws > 0
            parent = parent if stacks else None
            depth = parent.depth + 1 if parent else 0
            self._latest = self._states[digest] = AppState(
                digest, snapshot, parent, given, depth, timers, draws
            )
        return self._states[digest]


def _heap_of(runtime: Runtime) -> Heap:
    heap = Heap(runtime.modules)
    heap.fix(runtime.bricks["ofp_event"].event_handlers, "the handshake's handlers")
    return heap


def _compare(first: Outcome, second: Outcome, what: Callable[[], str]) -> None:
    if first[1:] == second[1:] and first.state.digest == second.state.digest:
        return
    texts = [
        [
            *(f"sends {switch} {Message(data)}" for switch, data in one.sent),
            *map(str, one.events),
            "does no more",
        ]
        for one in (first, second)
    ]
    pairs = [(a, b) for a, b in zip(*texts, strict=False) if a != b]
    how = "it sends other bytes" if first.sent != second.sent else "it ends in another state"
    how = f"once it {pairs[0][0]}, and once it {pairs[0][1]}" if pairs else how
    raise InputError(
        f"it behaves differently on replay: given {what()} twice in the same state, {how}. {_CAUSES}"
    )
