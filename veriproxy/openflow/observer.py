"""How the rest of the proxy hears of what happens on the channels."""

from dataclasses import dataclass
from enum import Enum, auto

from veriproxy.model.topology import Topology
from veriproxy.openflow.attachment import Attachment
from veriproxy.verify.verdict import Verdict


class Origin(Enum):
    """Where a transaction came from. Only the first kind can be blocked."""

    CONTROLLER = auto()
    FORCED = auto()  # a controller's, that went out whatever the verdict: late, or a delete of everything
    REPORT = auto()  # a port-status or flow-removed message
    READING = auto()  # what a switch's tables turned out to hold
    PROXY = auto()  # links, and how far a switch is known


@dataclass(frozen=True, slots=True)
class Judgement:
    """One transaction. Giving `records` to a Verifier in the same state gives the same verdict."""

    origin: Origin
    switch: str | None
    records: bytes
    verdict: Verdict
    controller: str | None = None
    messages: int = 0  # how many of a controller's messages it decides
    refused: bytes = b""  # if it is blocked, those of `records` that the refused message had
    cause: str = ""  # for a KnowledgeChange among the records, which can't hold it


@dataclass(frozen=True, slots=True)
class Difference:
    """How a reading of a switch differs from its model. Each is records of adds, of rules and of groups."""

    switch: str
    missing: bytes  # only in the model
    foreign: bytes  # only in the switch; an altered rule is in both
    explained: bool  # the switch is uncertain or is read for the first time, so anything may differ
    unsettled: bool = False  # it may have rejected or missed some of the latest changes


class Observer:
    """Override what you need. The relay waits for these, so they must be quick. An exception is logged.

    The first five are called in the order of the model's changes, on either thread, while nothing else uses
    the model: they may read the Verifier. The others are called on the event loop, and must not.
    """

    def passed(self, switch: str, records: bytes, count: int, controller: str | None) -> None:
        """A run of a controller's changes has woken no invariant. Each was a transaction of its own."""

    def judged(self, judgement: Judgement) -> None:
        """Any other transaction, kept or blocked. The journal has had its verdict."""

    def settled(self, verdict: Verdict) -> None:
        """The alarms that wait for a pause have been judged."""

    def differs(self, difference: Difference) -> None:
        """A reading is complete, and is about to be taken in. There may be no difference."""

    def configured(self, topology: Topology) -> None:
        """The configuration has been reloaded, and the model has the new one's links."""

    def connected(self, attachment: Attachment) -> None:
        """A connection has been admitted."""

    def disconnected(self, attachment: Attachment) -> None:
        """It has ended."""

    def packet_in(self, attachment: Attachment, frame: bytes) -> None:
        """A PacketIn, or an experimenter message that may be one, is on its way to the controller."""

    def packet_out(self, attachment: Attachment, frame: bytes) -> None:
        """A PacketOut is on its way to the switch."""
