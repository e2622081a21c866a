"""What the search needs of a system. Nothing here knows of OpenFlow."""

from collections.abc import Hashable, Sequence
from enum import Enum, auto
from typing import Any, NamedTuple, Protocol


class Weight(Enum):
    """What a remark does to the verdict."""

    VIOLATION = auto()
    DOUBT = auto()  # something could not be decided, so the search proves nothing
    NOTE = auto()  # an assumption that the user should know of


class Remark(NamedTuple):
    """Something that a property says of a step or of a state."""

    weight: Weight
    name: str
    message: str
    variant: str = ""  # tells apart violations of one property that each deserve a finding

    @property
    def identity(self) -> tuple[Weight, str, str]:
        return self.weight, self.name, self.variant if self.weight is Weight.VIOLATION else self.message


class Access(NamedTuple):
    """Who takes a step, and the cells of the state that it touches, as bit masks.

    An actor is a queue's consumer, or any other source of steps that come one after another. Two steps
    conflict if one writes a cell that the other reads or writes. The reduction assumes that:

    1. Steps that don't conflict commute, with the same accesses and remarks in either order.
    2. Whether a step enables or disables an actor doesn't depend on a step that it doesn't conflict with.
       The exception is a queue, whose consumer is enabled while it holds anything.
    """

    actor: str
    reads: int
    writes: int
    # Of the actors that must move before the system is quiet, the lowest is tried first. None for the others.
    rank: int | None = 0
    opaque: bool = False  # it may break assumption 2, so no other step is put off in its favour
    patient: bool = False  # it happens only when all is quiet, and conflicts with every step

    def conflicts(self, other: "Access") -> bool:
        return bool(self.writes & (other.reads | other.writes) or other.writes & self.reads)


# A transition's name, the state after it, its access and its remarks. A plain tuple: there are millions.
Move = tuple[str, Any, Access, tuple[Remark, ...]]


class Expansion(NamedTuple):
    """All that there is to know of one state."""

    moves: Sequence[Move]
    remarks: tuple[Remark, ...] = ()
    allowed: Sequence[int] | None = None  # the moves that a heuristic keeps, if it drops any


class System(Protocol):
    @property
    def initial(self) -> Hashable: ...

    def expand(self, state: Any) -> Expansion: ...

    def after(self, state: Any, name: str) -> Hashable | None:
        """The state that one transition leads to, or None if it isn't enabled."""

    def digest(self, state: Any) -> int:
        """Names a state in every process."""

    def caveats(self) -> Sequence[Remark]:
        """Doubts and notes about the expansions so far, such as that moves may be missing."""
