"""What a channel asks of whoever owns its sockets, timers and reports."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, StrEnum, auto

from veriproxy.verify.verdict import Verdict


class Side(StrEnum):
    """One of a channel's two connections."""

    SWITCH = "switch"
    CONTROLLER = "controller"


class Timer(Enum):
    """A channel's timers. One that runs out after its cause has passed does no harm."""

    WINDOW = auto()  # no more changes have followed those that wait
    HOLD = auto()  # time to look at a held change again
    PROBE = auto()  # the switch may be ignoring one of the proxy's requests
    READING = auto()  # the switch has stopped answering the proxy's requests
    CONFIRM = auto()  # time to check the model against the switch's tables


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
class Report:
    """Report what a verdict finds and resolves."""

    verdict: Verdict


@dataclass(frozen=True, slots=True)
class Note:
    """Tell the operator."""

    text: str


@dataclass(frozen=True, slots=True)
class Close:
    """End both connections, after what has been sent. It is a channel's last command."""


Command = Send | StartTimer | Report | Note | Close


class Outbox:
    """Collects the commands that one event causes. `wake` asks for an event, during another channel's."""

    def __init__(self, wake: Callable[[], None] = lambda: None) -> None:
        self.wake = wake
        self._commands: list[Command] = []
        self._frames: dict[Side, list[bytes]] = {}

    def send(self, side: Side, data: bytes) -> None:
        if data:
            self._frames.setdefault(side, []).append(data)

    def start_timer(self, timer: Timer, seconds: float) -> None:
        self._commands.append(StartTimer(timer, seconds))

    def report(self, verdict: Verdict) -> None:
        if verdict.violations or verdict.resolved:
            self._commands.append(Report(verdict))

    def note(self, text: str) -> None:
        self._commands.append(Note(text))

    def take(self) -> list[Command]:
        """One Send a side, and those last: by the time that a peer sees a refusal, its event is written."""
        commands, self._commands = self._commands, []
        for side, parts in self._frames.items():
            commands.append(Send(side, b"".join(parts)))
        self._frames.clear()
        return commands
