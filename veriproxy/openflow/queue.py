"""The controller's messages that are decoded and wait, and which of them may be judged together."""

from collections import deque
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from enum import Enum, auto

from veriproxy.model.change import Command
from veriproxy.model.records import command_of
from veriproxy.openflow.bundles import Bundle
from veriproxy.verify.verdict import Verdict

QUIET_GAP = 0.1  # seconds without a message that end a window
LONGEST_WINDOW = 1.0  # seconds

_DELETES = (Command.DELETE, Command.DELETE_STRICT, Command.GROUP_DELETE, Command.GROUP_REMOVE_BUCKET)


class Role(Enum):
    """How a message is treated. All but the first end a window."""

    JUDGED = auto()  # by its changes, if it has any
    BARRIER = auto()
    WIPE = auto()  # deletes everything
    UNDECODABLE = auto()
    COMMIT = auto()  # of a bundle, whose messages the switch has yet to accept
    UNJUDGED = auto()  # a change that the model takes no notice of, such as a slave's
    METER_DELETE = auto()


@dataclass(eq=False, slots=True)
class Message:
    """One frame, with the records of its changes."""

    frame: bytes
    role: Role
    records: bytes
    arrived: float
    revision: int  # of the model, then
    deadline: float  # for holding it
    readings: int  # how many had begun when it arrived
    cause: str = ""  # why the model can't follow it
    bundle: Bundle | None = None  # what it commits
    loud: bool = False  # it is known to wake an invariant
    last: bool = False  # a quiet gap followed it
    suspicion: Verdict | None = None  # if set, it may pass only by way of a hold, for this reason
    cleared: bool = False  # it passed, with those before it, on a model that the switches have confirmed
    asked: frozenset[str] = frozenset()  # the switches that have been read again before refusing it
    tried_with: bytes = b""  # all the records of the transaction that it is refused for
    verified: bool = False  # its changes are in the model

    @property
    def deletes(self) -> bool:
        return bool(self.records) and not self.bundle and command_of(self.records) in _DELETES


def records_of(messages: Iterable[Message]) -> bytes:
    return b"".join([message.records for message in messages])


class Queue:
    """First in, first out. The window is the first message and those that are judged together with it."""

    def __init__(self, room: int) -> None:
        self.room = room
        self._messages: deque[Message] = deque()
        self.size = 0  # bytes

    def __len__(self) -> int:
        return len(self._messages)

    def __iter__(self) -> Iterator[Message]:
        return iter(self._messages)

    @property
    def head(self) -> Message:
        return self._messages[0]

    @property
    def tail(self) -> Message:
        return self._messages[-1]

    @property
    def full(self) -> bool:
        return len(self._messages) >= self.room

    def append(self, message: Message) -> None:
        self._messages.append(message)
        self.size += len(message.frame)

    def pop(self) -> Message:
        self.size -= len(self.head.frame)
        return self._messages.popleft()

    def remove(self, messages: Collection[Message]) -> None:
        kept: deque[Message] = deque()
        for message in self._messages:
            if message not in messages:
                kept.append(message)
            elif kept and message.last:
                kept[-1].last = True
        self._messages = kept
        self.size -= sum(len(message.frame) for message in messages)

    def end_window(self) -> None:
        """What comes from now on is not judged with what has come."""
        if self._messages:
            self._messages[-1].last = True

    def window(self) -> Iterator[Message]:
        end = self.head.arrived + LONGEST_WINDOW
        for message in self._messages:
            if message.role is not Role.JUDGED or message.arrived > end:
                return
            yield message
            if message.last:
                return

    def window_is_complete(self, now: float) -> bool:
        if self.full or self._messages[-1].last or now >= self.head.arrived + LONGEST_WINDOW:
            return True
        return sum(1 for _ in self.window()) < len(self)
