"""The app's threads, run one at a time as greenlets on a clock of our own."""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

from greenlet import GreenletExit, getcurrent, greenlet
from os_ken.lib.hub import TaskExit

from veriproxy.errors import InputError
from veriproxy.explore.world.app.constants import Hidden
from veriproxy.explore.world.app.stacks import read_stack

SECOND = 10**9
_MOST_TURNS = 20_000  # of threads and handlers, on one input
_MOST_WAKES = 100  # at one place, of a thread that is in no endless loop
_MOST_IN_ALL = 8  # times the scenario's `timers`: the wake-ups at one place, over all threads

Job = tuple[Callable[..., Any], tuple[Any, ...], dict[str, Any]]


class Stale(BaseException):
    """A thread has since run on from the point where the restored state has it."""


class Timer(NamedTuple):
    name: str
    place: int  # in the list of tasks
    due: int
    allowed: bool  # by the scenario's bound
    first: bool  # no timer must run out before it


class Stack:
    """A greenlet where it was suspended. Only the frames are part of the state."""

    __slots__ = ("frames", "live", "whole")

    def __init__(self, frames: Any, whole: bool, live: _Live) -> None:
        self.frames, self.whole, self.live = frames, whole, Hidden(live)


class _Live:
    def __init__(self, fiber: greenlet, era: int) -> None:
        self.fiber: greenlet | None = fiber
        self.era, self.thread = era, threading.get_ident()


class Task:
    """A thread, a timer, or the handlers of one event. It is what `hub.spawn` returns."""

    def __init__(self, jobs: list[Job], app: str = "") -> None:
        self.jobs, self.app = jobs, app
        self.stack: Stack | None = None
        self.until: Job | None = None  # it goes on when this is true,
        self.due: int | None = None  # or at this time
        self.site, self.loops = "", False
        self.woken: dict[str, int] = {}  # by site
        self.inherited: tuple[str, ...] = ()  # the sites at which its ancestors woke
        self.deadlines: list[Any] = []
        self.result: Any = None

    @property
    def dead(self) -> bool:
        return not self.jobs

    def is_alive(self) -> bool:
        return not self.dead

    def wait(self, timeout: float | None = None) -> Any:
        current().block((getattr, (self, "dead"), {}), timeout)
        return self.result

    def join(self, timeout: float | None = None) -> None:
        self.wait(timeout)

    def cancel(self) -> None:
        if self.stack is None and self is not current().running:
            self.kill()

    def kill(self) -> None:
        if self is current().running:
            raise TaskExit
        current().finish(self)


class Timeline:
    """The scheduler's part of the app's state."""

    def __init__(self, seed: int) -> None:
        self.now = 0  # nanoseconds
        self.tasks: list[Task] = []  # in the order in which they began to wait
        self.loops: list[Any] = []  # the apps whose event loops run
        self.fired: dict[str, int] = {}
        self.seed, self.draws = str(seed), 0


class Scheduler:
    """`crashed` is told of each exception that a job lets out."""

    def __init__(self, seed: int, crashed: Callable[[Any, BaseException], None]) -> None:
        self.timeline = Timeline(seed)
        self.running: Task | None = None
        self.era = 0  # changes whenever the state is put back to anything but the latest
        self.failure: InputError | None = None
        self.resumed = False  # on this input, a thread has gone on that was suspended before it
        self._crashed = crashed
        self._lives: list[_Live] = []
        self._fresh: list[Task] = []  # those that began to wait on this input
        self._ending = False

    def start(self, task: Task, delay: float | None = None) -> Task:
        if self.running is not None:
            task.woken = dict(self.running.woken)
            task.inherited = tuple(task.woken)
        if delay is not None:
            task.due, task.site = self._after(delay), getattr(task.jobs[0][0], "__name__", "timer")
        self._enlist(task)
        return task

    def finish(self, task: Task) -> None:
        if task in self.timeline.tasks:
            self.timeline.tasks.remove(task)
        result = task.result
        vars(task).update(vars(Task([])), result=result)

    def block(self, until: Job | None, timeout: float | None = None) -> bool:
        """Suspends the running thread. False if the time ran out first."""
        while self._ending:  # it has caught GreenletExit, and is left where it is
            getcurrent().parent.switch()
        if until is not None and _holds(until):
            return True
        task, due = self.running, None if timeout is None else self._after(timeout)
        if task is None:
            if due is None:
                self.abort("it waits forever while it is being loaded")
            self.timeline.now = due or self.timeline.now
            return False
        deadline = min(task.deadlines, key=lambda one: one.due, default=None)
        if deadline is not None and due is not None and due < deadline.due:
            deadline = None
        reading, live = read_stack(sys._getframe()), _Live(getcurrent(), self.era)
        task.stack, task.site, task.loops = (
            Stack(reading.frames, reading.whole, live),
            reading.site,
            reading.loops,
        )
        task.until, task.due = until, deadline.due if deadline else due
        self._lives.append(live)
        self._enlist(task)
        getcurrent().parent.switch()
        if until is not None and _holds(until):
            return True
        if deadline is not None:
            task.deadlines.remove(deadline)
            raise deadline.error
        return False

    def abort(self, cause: str) -> None:
        """Gives up on the app, in a way that none of its `except` clauses can catch."""
        self.failure = InputError(cause)
        if self.running is not None and (parent := getcurrent().parent) is not None:
            self._lives.append(_Live(getcurrent(), self.era))
            parent.switch()
        raise self.failure

    def timers(self, bound: int) -> list[Timer]:
        """A timer can't run out before one that was set earlier for an earlier time."""
        found: list[Timer] = []
        for place, task in enumerate(self.timeline.tasks):
            if task.due is not None:
                first = all(task.due <= other.due for other in found if other.allowed)
                found.append(Timer(task.site, place, task.due, self._may_wake(task, bound), first))
        return found

    def fire(self, place: int) -> None:
        timeline, task = self.timeline, self.timeline.tasks[place]
        timeline.now = max(timeline.now, task.due or 0)
        task.woken[task.site] = task.woken.get(task.site, 0) + 1
        if not task.app:
            timeline.fired = dict(
                sorted((timeline.fired | {task.site: timeline.fired.get(task.site, 0) + 1}).items())
            )
        self._resume(task)

    def forget_wakes(self) -> None:
        self.timeline.fired = {}
        for task in self.timeline.tasks:
            task.woken, task.inherited = {}, ()

    def begin(self) -> None:
        """Before each input."""
        self._fresh, self.running, self.failure, self.resumed = [], None, None, False

    def settle(self) -> None:
        """Runs threads and handlers until all of them wait."""
        for _ in range(_MOST_TURNS):
            tasks = self.timeline.tasks
            task = next((one for one in tasks if (_holds(one.until) if one.until else one.due is None)), None)
            if task is None and (task := self._next_event()) is None:
                return
            if task.jobs:
                self._resume(task)
        raise InputError(
            f"it never comes to rest: its handlers and threads took {_MOST_TURNS:,} turns on one event"
        )

    def end_threads(self, keep: int = 0) -> None:
        """Unwinds the suspended greenlets if there are more than `keep`. That may spoil the app's objects."""
        self._lives = [live for live in self._lives if live.fiber is not None]
        if len(self._lives) <= keep:
            return
        self._ending, self.running = True, None
        try:
            for live in self._lives:
                fiber, live.fiber = live.fiber, None
                if fiber is not None and live.thread == threading.get_ident():
                    fiber.parent = getcurrent()
                    fiber.throw(GreenletExit)
                if fiber:
                    _ABANDONED.append(fiber)
        finally:
            self._ending, self._lives = False, []

    def _may_wake(self, task: Task, bound: int) -> bool:
        """Only what could go on forever is held to the bound. A handler's sleep holds up its whole app."""
        woken, in_all = task.woken.get(task.site, 0), self.timeline.fired.get(task.site, 0)
        if task.app:
            return woken < _MOST_WAKES
        if task.loops or task.site in task.inherited:
            return woken < bound and in_all < _MOST_IN_ALL * bound
        return woken < _MOST_WAKES if woken else in_all < _MOST_IN_ALL * bound

    def _next_event(self) -> Task | None:
        for app in self.timeline.loops:
            if app.events.items and all(task.app != app.name for task in self.timeline.tasks):
                event, state = app.events.get()
                app._events_sem.release()
                return Task([(handler, (event,), {}) for handler in app.get_handlers(event, state)], app.name)
        return None

    def _after(self, seconds: float) -> int:
        return self.timeline.now + max(round(seconds * SECOND), 0)

    def _enlist(self, task: Task) -> None:
        """Timers that are set on one input are set at one time, so they go in the order of running out."""
        tasks = self.timeline.tasks
        place = len(tasks)
        while task.due is not None and place and tasks[place - 1] in self._fresh:
            if (due := tasks[place - 1].due) is not None and due <= task.due:
                break
            place -= 1
        tasks.insert(place, task)
        self._fresh.append(task)

    def _resume(self, task: Task) -> None:
        if task.stack is None:
            fiber = greenlet(lambda: self._work(task))
        else:
            live: _Live = task.stack.live.value
            if live.fiber is None or live.thread != threading.get_ident():
                raise Stale
            if not task.stack.whole and live.era != self.era:
                raise Stale
            fiber, live.fiber = live.fiber, None
            fiber.parent = getcurrent()
            self.resumed |= task not in self._fresh
        if task in self.timeline.tasks:
            self.timeline.tasks.remove(task)
        task.stack = task.until = task.due = None
        self.running = task
        fiber.switch()
        self.running = None
        if self.failure:
            raise self.failure

    def _work(self, task: Task) -> None:
        while task.jobs:
            function, args, kwargs = task.jobs[0]
            try:
                task.result = function(*args, **kwargs)
            except TaskExit:
                break
            except (KeyboardInterrupt, GreenletExit, Stale):
                raise
            except BaseException as error:
                if not self._ending:
                    self._crashed(function, error)
            if self._ending:
                return
            del task.jobs[0]
        self.finish(task)


def _holds(until: Job) -> bool:
    return bool(until[0](*until[1]))


_ABANDONED: list[greenlet] = []  # collecting one would run its `finally` clauses at any moment
ACTIVE: list[Scheduler] = []


def current() -> Scheduler:
    """That of the app which is running."""
    if not ACTIVE:
        raise RuntimeError("the app's threads, clock and randomness work only while the explorer runs it")
    return ACTIVE[-1]
