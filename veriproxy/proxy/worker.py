"""Runs the jobs of the turns at the model on a thread, so that a long check leaves the event loop free."""

import asyncio
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from queue import Empty, SimpleQueue

from veriproxy import _native
from veriproxy.openflow.desk import Desk, Job, Steps, T, job

# In seconds:
_WAIT = 0.002  # for a job, before the loop goes on without it. Most end sooner, and waiting is cheaper.
_SLICE = 0.005  # of such waits, before the loop looks at its sockets
_SWITCH_INTERVAL = 0.0002  # that the loop may wait for the interpreter, while the thread has it

_Outcome = tuple[object, Exception | None]


class Worker(Desk):
    """One job runs at a time. The thread is a daemon, so a plugin that hangs doesn't keep the process."""

    def __init__(self, failure: Callable[[str, BaseException], None]) -> None:
        super().__init__()
        self._failure = failure
        self._jobs: SimpleQueue[Job | None] = SimpleQueue()
        self._outcomes: SimpleQueue[_Outcome] = SimpleQueue()
        self._lock = threading.Lock()
        self._awaited = False  # the loop is waiting for the outcome, and needs no call
        self._slice_end: float | None = None

    def start(self) -> None:
        """On the running event loop."""
        self._loop = asyncio.get_running_loop()
        sys.setswitchinterval(_SWITCH_INTERVAL)
        _native.share_time(True)
        threading.Thread(target=self._work, name="veriproxy-worker", daemon=True).start()

    def stop(self) -> None:
        self._jobs.put(None)
        if self.idle:
            _native.share_time(False)

    async def ask(self, work: Callable[[], T]) -> T:
        """The result of a job. If the caller has given up before its turn, it isn't run."""
        future: asyncio.Future[T] = self._loop.create_future()

        def turn() -> Steps[None]:
            if future.done():
                return
            try:
                result = yield from job(work)
            except Exception as error:
                if not future.done():
                    future.set_exception(error)
            else:
                if not future.done():
                    future.set_result(result)

        self.perform(turn())
        return await future

    def _start(self, work: Job) -> _Outcome | None:
        now = time.monotonic()
        if self._slice_end is None:
            self._slice_end = now + _SLICE
            self._loop.call_soon(self._end_slice)
        self._awaited = now < self._slice_end
        self._jobs.put(work)
        if now >= self._slice_end:
            return None
        try:
            return self._outcomes.get(timeout=_WAIT)
        except Empty:
            with self._lock:
                self._awaited = False
                return None if self._outcomes.empty() else self._outcomes.get()

    def _end_slice(self) -> None:
        self._slice_end = None

    def _work(self) -> None:
        while work := self._jobs.get():
            self._hand_over(_run(work))
            del work

    def _hand_over(self, outcome: _Outcome) -> None:
        with self._lock:
            if self._awaited:
                self._outcomes.put(outcome)
                return
        with suppress(RuntimeError):  # the loop has closed
            self._loop.call_soon_threadsafe(self._proceed, *outcome)

    def _failed(self, error: Exception) -> None:
        self._failure("verifying", error)

    def _now(self) -> float:
        return time.monotonic()


def _run(work: Job) -> _Outcome:
    try:
        return work(), None
    except Exception as error:
        return None, error
    except BaseException as error:  # a plugin's sys.exit() must not end the thread
        return None, RuntimeError(f"a check raised {error!r}")
