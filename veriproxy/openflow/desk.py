"""Turns at the model, so that a long check need not stop the relay.

A turn is a generator. Nothing else uses the model from its first step to its last. Its own code runs on the
event loop, and it yields each job that may be slow, which can run on another thread.
"""

from collections import deque
from collections.abc import Callable, Generator
from typing import Any, TypeVar

T = TypeVar("T")
Job = Callable[[], Any]
Steps = Generator[Job, Any, T]


def job(work: Callable[[], T]) -> Steps[T]:
    """In a turn, `yield from job(work)` is the result of `work()`, or raises what that raises."""
    result: T = yield work
    return result


class Desk:
    """Gives turns in the order they were asked for. This one runs each job on the spot."""

    def __init__(self) -> None:
        self.idle = True  # the model may be used, until the next return to the event loop
        self.busy_since = 0.0  # when it was last idle
        self.before_turn: Callable[[], None] = lambda: None  # called if it was idle
        self.after_turn: Callable[[], None] = lambda: None
        self._turns: deque[Steps[None]] = deque()

    @property
    def in_demand(self) -> bool:
        """Whether another turn waits for the one that is running."""
        return len(self._turns) > 1

    def perform(self, turn: Steps[None]) -> None:
        """The turn may be over when this returns."""
        self._turns.append(turn)
        if self.idle:
            self.use(self.before_turn)

    def use(self, quick: Callable[[], object]) -> None:
        """While it is idle, has something use the model on the spot. Turns that this asks for come after."""
        self.idle, self.busy_since = False, self._now()
        try:
            quick()
        finally:
            self._proceed(None, None)

    def submit(self, work: Callable[[], T], done: Callable[[T], None] | None = None) -> Steps[None]:
        """A turn of one job. Returns it, for `hurry`."""

        def turn() -> Steps[None]:
            result = yield from job(work)
            if done:
                done(result)

        self.perform(asked := turn())
        return asked

    def hurry(self, turn: Steps[None]) -> None:
        """Makes a turn the next, if it still waits. That suits only one that leaves the model as it is."""
        if turn in self._turns and turn is not self._turns[0]:
            self._turns.remove(turn)
            self._turns.insert(1, turn)

    def _proceed(self, result: object, error: Exception | None) -> None:
        """Gives the first turn the outcome of its job, and goes on until a job takes its time."""
        try:
            while self._turns:
                try:
                    work = self._turns[0].throw(error) if error else self._turns[0].send(result)
                except Exception as end:
                    self._turns.popleft()
                    result = error = None
                    self.after_turn()
                    if not isinstance(end, StopIteration):
                        self._failed(end)
                    continue
                if (outcome := self._start(work)) is None:
                    return
                result, error = outcome
        except BaseException:
            self._turns.clear()
            self.idle = True
            raise
        self.idle = True

    def _start(self, work: Job) -> tuple[object, Exception | None] | None:
        """A job's outcome, or None if `_proceed` will be called with it later."""
        try:
            return work(), None
        except Exception as error:
            return None, error

    def _failed(self, error: Exception) -> None:
        """A turn has raised an exception."""
        raise error

    def _now(self) -> float:
        return 0.0
