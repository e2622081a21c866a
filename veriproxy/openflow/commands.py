"""What a channel asks of whoever owns its sockets and timers."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum, StrEnum, auto
from typing import Protocol


class Side(StrEnum):
    """One of a channel's two connections."""

    SWITCH = "switch"
    CONTROLLER = "controller"


class Timer(IntEnum):
    """A channel's timers. One that runs out after its cause has passed does no harm."""

    WINDOW = auto()  # no more changes have followed those that wait
    HOLD = auto()  # time to look at a held change again
    BUDGET = auto()  # changes may have waited too long for the model
    BUNDLE = auto()  # the switch hasn't said which of a bundle's messages it has taken
    PROBE = auto()  # the switch may be ignoring one of the proxy's requests
    ADMISSION = auto()  # the switch hasn't said who it is, or its other connection hasn't answered
    FOLLOW = auto()  # time to read the switch's tables, or to stop waiting for them


@dataclass(frozen=True, slots=True)
class Send:
    """Write these whole frames."""

    side: Side
    data: bytes


@dataclass(frozen=True, slots=True)
class StartTimer:
    """Call `Channel.expire` after this time, in place of any earlier call for this timer."""

    timer: Timer
    seconds: float


@dataclass(frozen=True, slots=True)
class Close:
    """End both connections, after what has been sent. It is a channel's last command."""


Command = Send | StartTimer | Close


class Tap(Protocol):
    """Lies between a channel and its switch, and may edit what passes. Both methods take whole frames."""

    def outbound(self, data: bytes) -> None:
        """Sends them on with `Outbox.put`, now or later."""

    def inbound(self, data: bytes) -> bytes:
        """What the channel is to see of them."""


class Outbox:
    """Collects commands. `wake` asks for an event, for those that arise between the channel's own."""

    def __init__(self, wake: Callable[[], None]) -> None:
        self.wake = wake
        self.in_event = False  # `take` is about to be called
        self.empty = True  # never while there is a tap, which no shortcut may pass by
        self.tap: Tap | None = None
        self._timers: dict[Timer, float] = {}
        self._frames: dict[Side, list[bytes]] = {}

    def divert(self, tap: Tap | None) -> None:
        self.tap = tap
        self._added()

    def send(self, side: Side, data: bytes) -> None:
        if self.tap and side is Side.SWITCH:
            self.tap.outbound(data)
        elif data:
            self._frames.setdefault(side, []).append(data)
            self._added()

    def put(self, side: Side, data: bytes) -> None:
        """Sends past the tap."""
        if data:
            self._frames.setdefault(side, []).append(data)
            self._added()

    def start_timer(self, timer: Timer, seconds: float) -> None:
        self._timers[timer] = seconds
        self._added()

    def take(self) -> list[Command]:
        """At most one Send a side."""
        commands: list[Command] = [StartTimer(*each) for each in self._timers.items()]
        commands += [Send(side, b"".join(parts)) for side, parts in self._frames.items()]
        self._timers.clear()
        self._frames.clear()
        self.in_event, self.empty = False, not self.tap
        return commands

    def _added(self) -> None:
        self.empty = False
        if not self.in_event:
            self.wake()
