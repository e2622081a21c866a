"""Carries out one channel's commands, on the switch's socket and the controller's."""

import asyncio
import socket
from collections.abc import Callable
from contextlib import suppress
from typing import cast

from veriproxy.openflow.channel import Channel
from veriproxy.openflow.commands import Close, Command, Send, Side, StartTimer, Timer
from veriproxy.openflow.gate import BACKLOG_LIMIT
from veriproxy.openflow.lane import Write
from veriproxy.proxy.journal import Journal
from veriproxy.proxy.settle import Settler

GREETING = 30.0  # seconds that both ends get to say HELLO
LINGER = 5.0  # seconds that a peer gets to take the last bytes and hang up
_ONE_POLL = 0.001  # seconds
_LARGE_READ = 1 << 17  # bytes, after which the other sockets go first. The loop would read on for megabytes.


class End(asyncio.Protocol):
    """One socket. It only tells its connection what happens."""

    def __init__(self, side: Side, opened: Callable[["End"], None]) -> None:
        self.side = side
        self.full = False  # the peer reads more slowly than it is written to
        self.gone = False
        self.connection: Connection | None = None
        self._opened = opened
        self._reading = self._wanted = True
        self._resting = False
        self._early = b""  # what came before the other socket was there

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        with suppress(OSError):  # the peer may be gone already
            link = transport.get_extra_info("socket")
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            link.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        self._opened(self)

    def join(self, connection: "Connection") -> None:
        self.connection = connection
        self._lane, self._onward = connection.lane_from(self.side)
        self.set_reading(True)
        early, self._early = self._early, b""
        if early:
            connection.received(self.side, early)
        if self.gone:
            connection.lost(self.side)

    def data_received(self, data: bytes) -> None:
        if self.connection is None:
            self._early += data
            self.set_reading(False)
            return
        if len(data) >= _LARGE_READ:
            self._rest(True)
            asyncio.get_running_loop().call_soon(self._rest, False)
        try:
            data = self._lane(data, self._onward)
        except Exception as error:
            self.connection.fail(error)
        if data:
            self.connection.received(self.side, data)

    def connection_lost(self, error: Exception | None) -> None:
        self.gone = True
        if self.connection:
            self.connection.lost(self.side)

    def eof_received(self) -> None:
        # Closing waits for unsent bytes, which a peer that has stopped may never take.
        if self.connection:
            self.connection.lost(self.side)

    def pause_writing(self) -> None:
        self.full = True
        if self.connection:
            self.connection.regulate()

    def resume_writing(self) -> None:
        self.full = False
        if self.connection:
            self.connection.regulate()

    def _rest(self, resting: bool) -> None:
        self._resting = resting
        self.set_reading(self._wanted)

    def set_reading(self, wanted: bool) -> None:
        self._wanted, reading = wanted, wanted and not self._resting
        if reading != self._reading and not self.transport.is_closing():
            self._reading = reading
            if reading:
                self.transport.resume_reading()
            else:
                self.transport.pause_reading()

    def write(self, data: bytes) -> None:
        if not self.transport.is_closing():
            self.transport.write(data)

    def finish(self) -> None:
        """Hangs up after the last byte. Closing with input unread would reset the connection and lose it."""
        if not self.transport.is_closing():
            self.set_reading(True)
            with suppress(OSError):
                if self.transport.can_write_eof():
                    self.transport.write_eof()
                else:
                    self.transport.close()  # TLS has a farewell of its own


class Connection:
    """A switch, its controller, and the channel between them.

    `channel` makes one, given the way to wake it. `done` is called once both sockets have closed.
    """

    def __init__(
        self,
        channel: Callable[[Callable[[], None]], Channel],
        switch: End,
        controller: End,
        journal: Journal,
        settler: Settler,
        done: Callable[["Connection"], None],
    ) -> None:
        self._channel = channel(self._wake)
        self._woken = False
        self._switch = switch
        self._controller = controller
        self._journal = journal
        self._settler = settler
        self._done = done
        self._loop = asyncio.get_running_loop()
        self._timers: dict[Timer, asyncio.TimerHandle] = {}
        self._linger: asyncio.TimerHandle | None = None  # set once the channel has closed

    def start(self) -> None:
        self._timers[Timer.ADMISSION] = self._loop.call_later(GREETING, self._end_silence)
        self._switch.join(self)
        self._controller.join(self)

    def lane_from(self, side: Side) -> tuple[Callable[[bytes, Write], bytes], Write]:
        """What to offer a side's bytes to first, and how that writes to the other side."""
        if side is Side.SWITCH:
            return self._channel.lane.from_switch, self._controller.write
        return self._channel.lane.from_controller, self._switch.write

    def received(self, side: Side, data: bytes) -> None:
        self._handle(self._channel.receive, side, data)

    def lost(self, side: Side) -> None:
        self._handle(self._channel.disconnect, side)
        self._forget_if_gone()

    def hang_up(self, reason: str) -> None:
        self._handle(self._channel.abort, reason)

    def stop(self) -> None:
        """Hangs up, as the proxy ends."""
        self._channel.stop()
        self._close()

    def regulate(self) -> None:
        """Back-pressure: a side is read only while there is room for what it sends."""
        if self._linger:
            return
        # Refusals go to the controller, so it too can fill its own buffer. But a controller that writes a
        # long batch before it reads again must not be stopped for the switch's messages alone.
        unread = self._controller.full and self._controller.transport.get_write_buffer_size() > BACKLOG_LIMIT
        self._switch.set_reading(not self._controller.full)
        self._controller.set_reading(
            not (self._switch.full or unread or self._channel.backlog > BACKLOG_LIMIT)
        )

    def _end_silence(self) -> None:
        if not self._channel.greeted:
            self._handle(self._channel.abort, f"it or the controller said no HELLO within {GREETING:g} s")

    def _wake(self) -> None:
        if not self._woken:
            self._woken = True
            self._loop.call_soon(self._attend)

    def _attend(self) -> None:
        self._woken = False
        self._handle(self._channel.attend)

    def _handle(self, event: Callable[..., list[Command]], *arguments: object) -> None:
        if self._linger:
            return
        try:
            self._carry_out(event(*arguments))
            self.regulate()
            self._settler.poke()
        except Exception as error:
            self.fail(error)

    def fail(self, error: Exception) -> None:
        """The model may no longer match what was sent. The switch connects again, and is read again."""
        self._journal.failure(f"relaying for {self._channel.name}", error)
        try:
            self._carry_out(self._channel.abort("an internal error"))
        except Exception as another:
            self._journal.failure(f"disconnecting {self._channel.name}", another)
        self._close()

    def _carry_out(self, commands: list[Command]) -> None:
        for command in commands:
            match command:
                case Send():
                    (self._switch if command.side is Side.SWITCH else self._controller).write(command.data)
                case StartTimer():
                    self._start_timer(command.timer, command.seconds, self._run_out)
                case Close():
                    self._close()

    def _start_timer(self, timer: Timer, seconds: float, then: Callable[[Timer], None]) -> None:
        if timer in self._timers:
            self._timers[timer].cancel()
        self._timers[timer] = self._loop.call_later(seconds, then, timer)

    def _run_out(self, timer: Timer) -> None:
        # If the proxy itself was busy, what the timer waits for may be in the socket, so look there first.
        self._start_timer(timer, _ONE_POLL, self._expire)

    def _expire(self, timer: Timer) -> None:
        if timer is Timer.WINDOW and self._switch.full:
            self._start_timer(timer, 50 * _ONE_POLL, self._run_out)  # the controller is stopped, not quiet
        else:
            self._handle(self._channel.expire, timer)

    def _close(self) -> None:
        if self._linger:
            return
        self._channel.lane.down = self._channel.lane.up = False
        self._linger = self._loop.call_later(LINGER, self._abort)
        for handle in self._timers.values():
            handle.cancel()
        self._switch.finish()
        self._controller.finish()

    def _abort(self) -> None:
        self._switch.transport.abort()
        self._controller.transport.abort()

    def _forget_if_gone(self) -> None:
        if self._switch.gone and self._controller.gone:
            if self._linger:
                self._linger.cancel()
            self._done(self)
