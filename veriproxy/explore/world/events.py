"""What can be seen to happen in a step. Properties read these, and a finding's steps are made of them."""

from dataclasses import dataclass
from enum import StrEnum

from veriproxy.explore.world.messages import Message
from veriproxy.explore.world.packets import CONTROLLER, Packet
from veriproxy.model.rule import Rule
from veriproxy.model.topology import Port, port_name

Arrow = tuple[str, str, str]


class Loss(StrEnum):
    """Why a copy ends without reaching a host."""

    RULE = "rule"  # a rule drops it
    MISS = "miss"
    DEAD_PORT = "dead port"  # down or missing
    NO_HOST = "no host"  # it leaves by a port with nothing on it
    INGRESS = "ingress"  # its only output is the port that it came in on
    DISCARDED = "discarded"  # a packet-out without actions
    MOVED = "moved"  # it was on its way to a host that left
    LINK = "link"  # it was on a link that failed
    FAULT = "fault"  # the scenario lets links lose packets
    OTHER = "other"


@dataclass(frozen=True, slots=True)
class Event:
    """Its text is a sentence."""

    @property
    def arrow(self) -> Arrow | None:
        """From whom to whom something passes, and what, for a sequence diagram."""
        return None


@dataclass(frozen=True, slots=True)
class Sent(Event):
    """A host sends a new packet."""

    host: str
    port: Port
    packet: Packet

    @property
    def arrow(self) -> Arrow:
        return self.host, self.port.switch, str(self.packet)

    def __str__(self) -> str:
        return f"{self.host} sends {self.packet}" + (f" to {self.packet.to}" if self.packet.to else "")


@dataclass(frozen=True, slots=True)
class Received(Event):
    """A copy reaches a host. It is `accepted` if it has the host's VLAN, and its MAC address or a group's."""

    host: str
    packet: Packet
    accepted: bool

    def __str__(self) -> str:
        return f"{self.host} {'receives' if self.accepted else 'ignores'} {self.packet}"


@dataclass(frozen=True, slots=True)
class Arrived(Event):
    """A switch takes a copy from a port."""

    switch: str
    port: int
    packet: Packet

    def __str__(self) -> str:
        return f"{self.switch} takes {self.packet} from port {port_name(self.port)}"


@dataclass(frozen=True, slots=True)
class Forwarded(Event):
    """A switch sends a copy to a host or to another switch."""

    switch: str
    port: int
    packet: Packet
    to: str

    @property
    def arrow(self) -> Arrow:
        return self.switch, self.to, str(self.packet)

    def __str__(self) -> str:
        return f"{self.switch} sends {self.packet} out of port {port_name(self.port)} to {self.to}"


@dataclass(frozen=True, slots=True)
class Dropped(Event):
    """One copy ends. Others of the same packet may still arrive."""

    place: str
    packet: Packet
    loss: Loss
    cause: str

    def __str__(self) -> str:
        return f"{self.packet} is dropped at {self.place}: {self.cause}"


@dataclass(frozen=True, slots=True)
class Looped(Event):
    """A copy is back at a port with the same header. It ends there, so that the state space stays finite."""

    switch: str
    port: int
    packet: Packet

    def __str__(self) -> str:
        return f"{self.packet} has come round: {' > '.join(map(str, self.packet.hops))}"


@dataclass(frozen=True, slots=True)
class PacketIn(Event):
    """A switch sends a copy to the controller."""

    switch: str
    port: int
    packet: Packet
    buffer_id: int | None
    miss: bool

    @property
    def arrow(self) -> Arrow:
        return self.switch, CONTROLLER, f"packet-in of {self.packet}"

    def __str__(self) -> str:
        kept = "" if self.buffer_id is None else ", and buffers it"
        return f"{self.switch} sends {self.packet} to the controller{kept}"


@dataclass(frozen=True, slots=True)
class _OfMessage(Event):
    switch: str
    message: Message


@dataclass(frozen=True, slots=True)
class Replied(_OfMessage):
    """A switch sends the controller anything but a packet-in."""

    @property
    def arrow(self) -> Arrow:
        return self.switch, CONTROLLER, str(self.message)

    def __str__(self) -> str:
        return f"{self.switch} sends {self.message}"


@dataclass(frozen=True, slots=True)
class Handled(_OfMessage):
    """The controller takes a switch's message."""

    def __str__(self) -> str:
        return f"the controller handles {self.message} from {self.switch}"


@dataclass(frozen=True, slots=True)
class Commanded(_OfMessage):
    """The controller sends a message."""

    @property
    def arrow(self) -> Arrow:
        return CONTROLLER, self.switch, str(self.message)

    def __str__(self) -> str:
        return f"the controller sends {self.switch} {self.message}"


@dataclass(frozen=True, slots=True)
class Applied(_OfMessage):
    """A switch takes the controller's message."""

    def __str__(self) -> str:
        return f"{self.switch} takes {self.message}"


@dataclass(frozen=True, slots=True)
class Refused(_OfMessage):
    """A switch answers that message with an error."""

    cause: str

    def __str__(self) -> str:
        return f"{self.switch} refuses {self.message}: {self.cause}"


@dataclass(frozen=True, slots=True)
class RuleAdded(Event):
    """A rule is new, or has new actions."""

    switch: str
    rule: Rule

    def __str__(self) -> str:
        return f"{self.switch} has the rule {self.rule}"


@dataclass(frozen=True, slots=True)
class RuleRemoved(Event):
    """`reason` is "delete", "idle", "hard", or "group" if it went with a group that it used."""

    switch: str
    rule: Rule
    reason: str

    def __str__(self) -> str:
        why = f" on its {self.reason} timeout" if self.reason in ("idle", "hard") else ""
        return f"{self.switch} removes the rule {self.rule}{why}"


@dataclass(frozen=True, slots=True)
class Moved(Event):
    """A host is plugged in elsewhere."""

    host: str
    source: Port
    target: Port

    def __str__(self) -> str:
        return f"{self.host} moves from {self.source} to {self.target}"


@dataclass(frozen=True, slots=True)
class LinkChanged(Event):
    """A link fails, or is restored."""

    a: Port
    b: Port
    up: bool

    def __str__(self) -> str:
        return f"the link between {self.a} and {self.b} {'is restored' if self.up else 'fails'}"


@dataclass(frozen=True, slots=True)
class Disturbed(Event):
    """A link duplicates a copy, or lets others overtake it."""

    port: Port
    packet: Packet
    how: str  # "duplicated" or "delayed"

    def __str__(self) -> str:
        return f"{self.packet} is {self.how} on its way to {self.port}"


@dataclass(frozen=True, slots=True)
class TimerFired(Event):
    """One of the app's timers runs out, or one of its sleeps ends."""

    name: str

    def __str__(self) -> str:
        return f"the app's timer {self.name} fires"


@dataclass(frozen=True, slots=True)
class Called(Event):
    """The scenario calls a method of the app."""

    method: str

    def __str__(self) -> str:
        return f"the app's {self.method}() is called"


@dataclass(frozen=True, slots=True)
class Waited(Event):
    """The scenario goes on past a wait."""

    def __str__(self) -> str:
        return "the network is quiet, and the scenario goes on"


@dataclass(frozen=True, slots=True)
class Crashed(Event):
    """A handler or a thread of the app raises an exception. As in os-ken, the controller carries on."""

    handler: str
    error: str
    place: str
    traceback: str

    def __str__(self) -> str:
        return f"{self.handler} raises {self.error} at {self.place}"


@dataclass(frozen=True, slots=True)
class Undecided(Event):
    """The model can't know what happens here, so a search that passes it proves nothing."""

    place: str
    cause: str

    def __str__(self) -> str:
        return f"the model can't follow {self.place}: {self.cause}"
