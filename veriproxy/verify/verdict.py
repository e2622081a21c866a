"""What verification returns: plain values that stay valid whatever happens to the model afterwards."""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from veriproxy.model.change import Change
    from veriproxy.model.match import Match
    from veriproxy.model.packets import PacketSet
    from veriproxy.model.rule import Rule
    from veriproxy.model.topology import Port
    from veriproxy.verify.policy import Response


class Fate(StrEnum):
    """How one copy of a packet ends."""

    EXIT = "exit"
    DROP = "drop"
    CONTROLLER = "controller"
    BLACKHOLE = "blackhole"
    LOOP = "loop"
    UNKNOWN = "unknown"


@dataclass(frozen=True, slots=True)
class TracedHop:
    """One packet's visit to one switch."""

    switch: str
    in_port: int
    out_port: int | None  # None where the packet is sent nowhere
    rules: tuple[Rule, ...]  # those that it matched, in order


@dataclass(frozen=True, slots=True)
class Outcome:
    """What becomes of one copy of one packet."""

    fate: Fate
    switch: str
    port: int | None
    header: Match  # the packet as it is there; bits that the model can't know are open
    certain: bool
    hops: tuple[TracedHop, ...]
    cause: str = ""  # why it ends so, or why that is uncertain
    back_at: int | None = None  # for a loop, the index of the hop that comes next


@dataclass(frozen=True, slots=True)
class Finding:
    """A violation as it is reported: the packets, one example, and the example's path."""

    id: int
    invariant: str
    action: Response
    message: str
    certain: bool
    packets: PacketSet
    example: Match
    path: tuple[TracedHop, ...]
    entries: tuple[Port, ...] = ()  # the edge ports where the packets enter; none for a loop
    back_at: int | None = None  # for a loop, the index of the hop that comes next
    change: Change | None = None  # what brought it about, where one change did


@dataclass(frozen=True, slots=True)
class Verdict:
    """The result of one transaction."""

    blocked: bool = False  # if so, the model is as it was, and `violations` are the reasons
    violations: tuple[Finding, ...] = ()  # those that it adds
    resolved: tuple[Finding, ...] = ()  # standing ones that it ends

    @property
    def held(self) -> bool:
        """Whether it is blocked only by policies that would have it wait for other changes."""
        return self.blocked and all(finding.action == "hold" for finding in self.violations)
