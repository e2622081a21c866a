"""Stands between os-ken and one switch's socket, so that the switch's Mirror can talk to it unseen."""

import socket
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Protocol

from veriproxy.openflow import frames
from veriproxy.openflow.attachment import Peer
from veriproxy.openflow.commands import Outbox, Send, StartTimer, Timer
from veriproxy.openflow.frames import MalformedFrame, Type, Version
from veriproxy.openflow.mirror import Mirror
from veriproxy.openflow.network import Network

_BACKLOG = 1 << 20  # bytes from the switch that may wait for os-ken
_UNSENT = 256  # writes that may wait for the switch


class Shared(Protocol):
    """What all the taps of a process have in common."""

    lock: threading.RLock
    progress: threading.Condition  # a sender that waits may be able to go on
    network: Network

    def failure(self, doing: str, error: BaseException) -> None: ...


class Tap:
    """To os-ken it is the socket. The shared lock guards its state, and is never held while a socket blocks.

    It reads on a thread of its own. os-ken's stops when an app's queue is full, and that app may be waiting
    for a reading of the switch to end.
    """

    def __init__(
        self, connected: socket.socket, peer: Peer, write: Callable[[bytes, bool], bool], shared: Shared
    ) -> None:
        self._socket = connected
        self._peer = peer
        self._write = write
        self._shared = shared
        self._out = Outbox(self._wake)
        self._inbound = bytearray()
        self._outbound: deque[tuple[bytes, bool]] = deque()
        self._deadlines: dict[Timer, float] = {}
        self._inbound_changed = threading.Condition(shared.lock)
        self._work = threading.Condition(shared.lock)
        self.mirror: Mirror | None = None  # None until the version is settled
        self.closed = False

    # The socket, as os-ken sees it

    def __getattr__(self, name: str) -> Any:
        return getattr(self._socket, name)

    def recv(self, size: int) -> bytes:
        with self._inbound_changed:
            if not self._inbound_changed.wait_for(lambda: self._inbound or self.closed, self.gettimeout()):
                raise TimeoutError
            data = bytes(self._inbound[:size])
            del self._inbound[:size]
            if len(self._inbound) < _BACKLOG <= len(self._inbound) + size:
                self._inbound_changed.notify_all()
            return data

    def close(self) -> None:
        self._end("the controller closed the connection")
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)  # wakes the reading thread
        self._socket.close()

    # For the Station, which holds the lock

    def start(self) -> None:
        for job in (self._read_all, self._write_all):
            threading.Thread(target=self._run, args=(job,), name="veriproxy-tap", daemon=True).start()

    @property
    def congested(self) -> bool:
        return len(self._outbound) >= _UNSENT

    def to_switch(self, frame: bytes, close_socket: bool = False) -> None:
        self._outbound.append((frame, close_socket))
        self._work.notify()
        if self.mirror is None and frames.type_of(frame) is Type.FEATURES_REQUEST:
            # It is the first thing that os-ken sends once the two ends have agreed on a version.
            self.mirror = Mirror(self._shared.network, Version(frame[0]), self._out, self._peer, None)
            self.mirror.share_xid(frames.xid_of(frame))
            self.mirror.admission.start()
        elif self.mirror:
            self.mirror.roles.sent(frame)

    def to_app(self, frame: bytes) -> None:
        self._inbound += frame
        self._inbound_changed.notify_all()

    def flush(self) -> None:
        """Carries out what the Mirror has asked for."""
        if self.mirror and self.mirror.dismissed and not self.closed:
            self._end(self.mirror.dismissed)
            with suppress(OSError):
                self._socket.shutdown(socket.SHUT_RDWR)
        elif self.mirror:
            self.mirror.send_barrier()
        for command in self._out.take():
            if isinstance(command, Send):
                self._outbound.append((command.data, False))
                self._work.notify()
                self._inbound_changed.notify_all()  # a reading goes on whatever the backlog
            elif isinstance(command, StartTimer):
                self._deadlines[command.timer] = time.monotonic() + command.seconds
                self._work.notify()
        self._shared.progress.notify_all()

    def _wake(self) -> None:
        self._work.notify()

    # The two threads

    def _run(self, job: Callable[[], str]) -> None:
        reason = "an internal error"
        try:
            reason = job()
        except MalformedFrame as error:
            reason = f"the switch sent a malformed frame: {error}"
        except OSError as error:
            reason = error.strerror or str(error)
        except Exception as error:
            self._shared.failure("following a switch", error)
        finally:
            self._end(reason)

    def _read_all(self) -> str:
        buffer = b""
        while not self.closed:
            try:
                data = self._socket.recv(1 << 16)
            except TimeoutError:
                continue
            if not data:
                break
            buffer, offset = buffer + data, 0
            with self._inbound_changed:
                while not self.closed and (frame := frames.frame_at(buffer, offset)):
                    offset += len(frame)
                    if not (self.mirror and self.mirror.receive(frame)):
                        self.to_app(frame)
                self.flush()
                self._inbound_changed.wait_for(self._has_room)
            buffer = buffer[offset:]
        return "the switch closed the connection"

    def _has_room(self) -> bool:
        return self.closed or len(self._inbound) < _BACKLOG or bool(self.mirror and self.mirror.waiting)

    def _write_all(self) -> str:
        while True:
            with self._work:
                while not self.closed and (wait := self._run_timers()) and not self._outbound:
                    if self._out.empty:
                        self._work.wait(wait)
                if self.closed:
                    break
                data, close_socket = self._outbound.popleft()
                if len(self._outbound) == _UNSENT - 1:
                    self._shared.progress.notify_all()
            if not self._write(data, close_socket):
                break
        return "nothing more can be sent to it"

    def _run_timers(self) -> float:
        """Returns the seconds until the next, which are never zero."""
        self.flush()
        for timer, deadline in list(self._deadlines.items()):
            if self.mirror and deadline <= time.monotonic():
                del self._deadlines[timer]
                self.mirror.expire(timer)
                self.flush()
        waits = (deadline - time.monotonic() for deadline in self._deadlines.values())
        return max(min(waits, default=threading.TIMEOUT_MAX), 0.001)

    def _end(self, reason: str) -> None:
        with self._shared.lock:
            if self.closed:
                return
            self.closed = True
            self._inbound_changed.notify_all()
            self._work.notify()
            try:
                if self.mirror:
                    self.mirror.close(reason)
            finally:
                self.flush()
