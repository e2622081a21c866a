"""One connection of a known switch, as the rest of the proxy sees it."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum

from veriproxy.openflow.frames import Version


@dataclass(frozen=True, slots=True)
class Peer:
    """Who is at the switch's end of a connection."""

    host: str
    certificate: bytes | None = None  # in DER, over TLS

    def __str__(self) -> str:
        return self.host

    def is_like(self, other: "Peer") -> bool:
        """Whether the two are taken to be one device. Certificates outweigh addresses."""
        if self.certificate and other.certificate:
            return self.certificate == other.certificate
        return self.host == other.host


class ControllerRole(StrEnum):
    """OpenFlow's roles. A switch rejects every change from a slave."""

    EQUAL = "equal"
    MASTER = "master"
    SLAVE = "slave"


@dataclass(eq=False, slots=True)
class Attachment:
    """One connection to a switch whose datapath id is known."""

    switch: str
    version: Version
    controller: str | None
    peer: Peer
    auxiliary: bool
    wake: Callable[[], None]
    role: ControllerRole = ControllerRole.EQUAL
    last_change: float = float("-inf")  # when a change was last sent on it
    # Revisions of the model:
    sent: int = 0  # the last that a change on this connection brought about
    wanted: int = 0  # the last for which a barrier is wanted
    flushed: int = 0  # the last that the switch has installed or rejected
    confirmed: int = 0  # the last for which the model knows which of the two it was
