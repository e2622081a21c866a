"""What a channel asks of whoever owns its sockets and timers."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum, StrEnum, auto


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


class Outbox:
    """Collects commands. `wake` asks for an event, for those that arise between the channel's own."""

    def __init__(self, wake: Callable[[], None]) -> None:
        self.wake = wake
        self.in_event = False  # `take` is about to be called
        self.empty = True
        self._timers: dict[Timer, float] = {}
        self._frames: dict[Side, list[bytes]] = {}

    def send(self, side: Side, data: bytes) -> None:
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
        self.in_event, self.empty = False, True
        return commands

    def _added(self) -> None:
        self.empty = False
        if not self.in_event:
            self.wake()
