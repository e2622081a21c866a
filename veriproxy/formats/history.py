"""What happened to a live network, step by step, as a recording or a packet capture tells it."""

from dataclasses import dataclass, field
from datetime import UTC, datetime
from enum import StrEnum

from veriproxy.formats.names import PortNames
from veriproxy.model.topology import Link


class Kind(StrEnum):
    """What a step is. A recording spells it so."""

    SENT = "sent"  # a controller's changes reached the switch
    FORCED = "forced"  # they went out whatever the verdict, as a delete of everything does
    BLOCKED = "blocked"  # the proxy refused them
    REJECTED = "rejected"  # a capture has an error in answer to them
    REPORT = "report"  # a switch said that a port had changed or a rule had gone
    READING = "reading"  # what a switch's tables turned out to hold
    NETWORK = "network"  # links, and how far a switch is known
    SETTLE = "settle"  # the alarms that wait for a pause were judged
    STOPPING = "stopping"  # the proxy was told to end, and what follows is its own hanging up


UPDATES = (Kind.SENT, Kind.FORCED, Kind.BLOCKED, Kind.REJECTED)


@dataclass(frozen=True, slots=True)
class Step:
    """One transaction, or a mark with no changes."""

    kind: Kind
    time: float  # seconds since 1970
    records: bytes = b""
    controller: str | None = None
    cause: str = ""  # for a KnowledgeChange among the records, which can't hold it
    culprit: bytes = b""  # of several blocked changes, the one to name
    # The ids that the proxy's verdict had. A capture has no verdicts.
    found: tuple[int, ...] = ()
    resolved: tuple[int, ...] = ()


@dataclass(slots=True)
class History:
    """Its length is its number of updates. The records number the switches as `switches` lists them."""

    switches: dict[str, int | None] = field(default_factory=dict)  # with their datapath ids
    links: tuple[Link, ...] = ()  # at the start
    steps: list[Step] = field(default_factory=list)
    has_verdicts: bool = False
    cut_off: bool = False
    notes: list[str] = field(default_factory=list)  # what a reader should know
    doubts: list[str] = field(default_factory=list)  # why its end can't be called safe
    assumed: list[range] = field(default_factory=list)  # the steps before which a switch had unknown rules
    counts: dict[str, int] = field(default_factory=dict)  # for the report
    names: PortNames = field(default_factory=PortNames)

    def __len__(self) -> int:
        return sum(step.kind in UPDATES for step in self.steps)


def format_time(time: float) -> str:
    """As the events file has it."""
    return datetime.fromtimestamp(time, UTC).isoformat(timespec="microseconds")
