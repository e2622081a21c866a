"""Output that never makes its writer wait for a reader, and never raises. Lost lines are counted."""

import io
import os
import select
import stat
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import TextIO

QUEUE_BYTES = 16 << 20  # that may wait for one slow reader
LAST_WORDS = 1.0  # seconds for which closing waits for a reader that takes nothing


class Outlet(io.RawIOBase):
    """Writes lines to a descriptor, which it owns. Any thread may call it.

    A regular file has the bytes when `write` returns. A pipe, a socket or a terminal can block for ever, so
    a thread writes to it, from a queue of at most `limit` bytes.

    `losing` is called with the cause as lines start to be lost, and `recovered` with their count afterwards.
    """

    def __init__(self, descriptor: int, limit: int = QUEUE_BYTES) -> None:
        self.name = descriptor
        self.limit = limit
        self.lost = 0  # lines, in all
        self.losing: Callable[[str], object] = lambda cause: None
        self.recovered: Callable[[int], object] = lambda count: None
        self._descriptor = descriptor
        self._untold = 0  # of `lost`, those that `recovered` hasn't been called with
        self._torn = False  # whether the output ends in the middle of a line
        self._changed = threading.Condition()
        self._queue: deque[bytes] = deque()  # its first is being written
        self._queued = 0  # bytes
        self._closing = False
        self._thread: threading.Thread | None = None
        if not stat.S_ISREG(os.fstat(descriptor).st_mode):
            self._thread = threading.Thread(target=self._drain, name="veriproxy-output", daemon=True)
            self._thread.start()

    def writable(self) -> bool:
        return True

    def fileno(self) -> int:
        return self._descriptor

    def isatty(self) -> bool:
        return os.isatty(self._descriptor)

    def write(self, buffer: object) -> int:
        data = bytes(buffer)  # type: ignore[call-overload]
        with self._changed:
            if self._closing or not data:
                return len(data)
            if self._thread is None:
                cause = self._put(data)
            elif self._queue and self._queued + len(data) > self.limit:
                cause = "nothing reads them"
            else:
                self._queue.append(data)
                self._queued += len(data)
                self._changed.notify_all()
                return len(data)
        self._account(data, cause)
        return len(data)

    def shares_a_pipe_with(self, other: "Outlet") -> bool:
        """Whether the two have queues for one reader, whose lines they could mix."""
        if not (self._thread and other._thread) or self._closing or other._closing:
            return False
        return os.path.sameopenfile(self._descriptor, other._descriptor)

    def release(self) -> None:
        """Closes it once the queue is written, and doesn't wait for that."""
        with self._changed:
            if not self._closing and self._thread is None:
                with suppress(OSError):
                    os.close(self._descriptor)
            self._closing = True
            self._changed.notify_all()

    def close(self) -> None:
        """Waits a moment for the queue to be written."""
        if not self._closing:
            self.release()
            if self._thread:
                self._thread.join(LAST_WORDS)
            with self._changed:
                unwritten = b"".join(self._queue)
            if unwritten:
                self._account(unwritten, "nothing reads them")

    def _drain(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._queue or self._closing)
                if not self._queue:
                    break
                data = self._queue[0]
            cause = self._put(data)
            with self._changed:
                self._queued -= len(self._queue.popleft())
            self._account(data, cause)
        with suppress(OSError):
            os.close(self._descriptor)

    def _put(self, data: bytes) -> str | None:
        """Why the data could not be written, if so."""
        if self._torn:
            data = b"\n" + data
        whole = len(data)
        while data:
            try:
                written = os.write(self._descriptor, data)
            except BlockingIOError:
                waiting = select.poll()
                waiting.register(self._descriptor, select.POLLOUT)
                waiting.poll()
            except OSError as error:
                self._torn |= len(data) < whole
                return error.strerror or str(error)
            else:
                data = data[written:]
        self._torn = False
        return None

    def _account(self, data: bytes, cause: str | None) -> None:
        with self._changed:
            untold = self._untold
            if cause:
                lines = max(data.count(b"\n"), 1)
                self.lost, self._untold = self.lost + lines, untold + lines
            elif self._queue:
                return  # the reader hasn't caught up yet
            else:
                self._untold = 0
        if cause and not untold:
            self.losing(cause)
        elif untold and not cause:
            self.recovered(untold)


@contextmanager
def unblocked_streams() -> Iterator[None]:
    """Puts standard output and standard error behind outlets, for plugins' prints and for tracebacks too."""
    with ExitStack() as stack:
        for name in ("stdout", "stderr"):
            original = getattr(sys, name)
            if (stream := _unblocked(original)) is not None:
                setattr(sys, name, stream)
                stack.callback(stream.close)
                stack.callback(setattr, sys, name, original)
        yield


def _unblocked(stream: TextIO | None) -> TextIO | None:
    if stream is None:  # closed from the start
        return open(os.devnull, "w")
    try:
        outlet = Outlet(os.dup(stream.fileno()))
    except (OSError, ValueError):  # it is in memory
        return None
    outlet.recovered = lambda count: outlet.write(f"({count:,} lines of this log were lost)\n".encode())
    return io.TextIOWrapper(outlet, stream.encoding, "backslashreplace", line_buffering=True)
