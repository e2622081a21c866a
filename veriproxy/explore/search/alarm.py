"""Ends a step that never returns. The search itself looks at the clock only between steps."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from traceback import StackSummary, extract_stack
from types import FrameType

from greenlet import getcurrent, greenlet

_SIGNAL = signal.SIGUSR2  # SIGINT may be ignored, and a test runner may have SIGALRM
_ABANDONED: list[greenlet] = []  # collecting one would let it run on


class Overdue(KeyboardInterrupt):
    """Like Ctrl-C, it ends the search. No `except` clause of the app's threads and handlers sees it."""

    def __init__(self, stack: StackSummary) -> None:
        self.stack = stack  # where the time ran out


@contextmanager
def alarm(seconds: float | None) -> Iterator[None]:
    """Raises Overdue in the block after that long. Only the main thread can be interrupted."""
    if seconds is None or threading.current_thread() is not threading.main_thread():
        yield
        return
    armed, home = True, getcurrent()

    def ring(number: int, frame: FrameType | None) -> None:
        if armed:
            overdue = Overdue(extract_stack(frame))
            if getcurrent() is home:
                raise overdue
            _ABANDONED.append(getcurrent())
            home.throw(overdue)

    before = signal.signal(_SIGNAL, ring)
    timer = threading.Timer(
        min(seconds, threading.TIMEOUT_MAX), signal.pthread_kill, (threading.get_ident(), _SIGNAL)
    )
    timer.start()
    try:
        yield
    finally:
        armed = False
        timer.cancel()
        timer.join()
        signal.signal(_SIGNAL, before)
