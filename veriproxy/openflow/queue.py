"""The controller's messages that are decoded and wait, and which of them may be judged together."""

from collections import deque
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from enum import Enum, auto

from veriproxy.model.change import Change, Command, FlowMod, GroupMod
from veriproxy.verify.verdict import Verdict

QUIET_GAP = 0.1  # seconds without a message that end a window
LONGEST_WINDOW = 1.0  # seconds
WINDOW_MESSAGES = 10_000  # the queue holds no more

_DELETES = (Command.DELETE, Command.DELETE_STRICT, Command.GROUP_DELETE, Command.GROUP_REMOVE_BUCKET)


class Role(Enum):
    """How a message is treated. All but the first end a window."""

    JUDGED = auto()  # by its changes, if it has any
    BARRIER = auto()
    WIPE = auto()  # deletes everything
    UNDECODABLE = auto()
    COMMIT = auto()
    METER_DELETE = auto()


@dataclass(eq=False, slots=True)
class Message:
    """One frame. None of its changes is in the model yet."""

    frame: bytes
    role: Role
    changes: Sequence[Change]
    arrived: float
    revision: int  # of the model, then
    deadline: float  # for holding it
    cause: str = ""  # why it is undecodable
    last: bool = False  # a quiet gap followed it
    suspicion: Verdict | None = None  # if set, it may pass only by way of a hold, for this reason
    cleared: bool = False  # it passed, with those before it, on a model that the switches have confirmed

    @property
    def deletes(self) -> bool:
        return any(isinstance(one, FlowMod | GroupMod) and one.command in _DELETES for one in self.changes)


class Queue:
    """First in, first out. The window is the first message and those that are judged together with it."""

    def __init__(self) -> None:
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
    def full(self) -> bool:
        return len(self._messages) >= WINDOW_MESSAGES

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
