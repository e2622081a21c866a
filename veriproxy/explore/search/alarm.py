"""Ends a step that never returns. The search itself looks at the clock only between steps."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_SIGNAL = signal.SIGUSR2  # SIGINT may be ignored, and a test runner may have SIGALRM


class Overdue(KeyboardInterrupt):
    """Like Ctrl-C, it passes through an app's `except Exception`."""


@contextmanager
def alarm(seconds: float | None) -> Iterator[None]:
    """Raises Overdue in the block after that long. Only the main thread can be interrupted."""
    if seconds is None or threading.current_thread() is not threading.main_thread():
        yield
        return
    armed = True

    def ring(*_: object) -> None:
        if armed:
            raise Overdue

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
