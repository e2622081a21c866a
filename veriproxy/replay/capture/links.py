"""Finds links from a capture's LLDP, with the proxy's own discovery on the capture's clock."""

from collections.abc import Callable, Iterator

from veriproxy.discovery.ethernet import DISCOVERY_TYPES, untagged
from veriproxy.discovery.evidence import MEMORY
from veriproxy.discovery.links import LinkFinder
from veriproxy.discovery.observer import TICK
from veriproxy.model.topology import Link, ReservedPort, Topology
from veriproxy.openflow import packets
from veriproxy.openflow.network import Network
from veriproxy.openflow.observer import Judgement, Observer
from veriproxy.replay.capture.events import Probe
from veriproxy.verify.verdict import Verdict
from veriproxy.verify.verifier import Verifier


class _Finder(LinkFinder):
    is_followed: Callable[[str], bool]

    def _listens(self, link: Link) -> bool:
        return self.is_followed(link.source.switch) and self.is_followed(link.target.switch)


class Links(Observer):
    """It changes `model`, and then calls `changed` with the time and the records. It is its own journal."""

    def __init__(
        self,
        model: Verifier,
        topology: Topology,
        is_followed: Callable[[str], bool],
        changed: Callable[[float, bytes], None],
    ) -> None:
        self.warnings: list[str] = []
        self._changed = changed
        self._now = self._ticked = self._heard = float("-inf")
        network = Network(model, topology, self, clock=lambda: self._now)
        network.observers.append(self)
        self._finder = _Finder(network)
        self._finder.is_followed = is_followed

    @property
    def count(self) -> int:
        """The links that it has now, with both directions as one."""
        return len({frozenset((link.source, link.target)) for link in self._finder.found})

    def advance(self, time: float) -> None:
        """Once no probe has been seen for a while, there is nothing left to decide."""
        while self._ticked + TICK <= min(time, self._heard + MEMORY) and self._heard > float("-inf"):
            self._now = self._ticked = self._ticked + TICK
            self._finder.tick()
        self._now = max(self._now, time)

    def probe(self, switch: str, probe: Probe) -> None:
        self._heard, self._ticked = self._now, max(self._ticked, self._now - TICK)
        if probe.inward:
            if (inward := packets.packet_in(probe.frame)) and _is_discovery(inward.data):
                self._finder.packet_in(switch, inward)
        elif (outward := packets.packet_out(probe.frame)) and (
            not outward.data or _is_discovery(outward.data)
        ):
            self._finder.packet_out(switch, outward)

    def judged(self, judgement: Judgement) -> None:
        self._changed(self._now, judgement.records)

    def verdict(self, verdict: Verdict) -> None:
        """The model has no policies, and so finds nothing."""

    def note(self, text: str) -> None:
        """The steps say which links were found."""

    def warning(self, kind: str, text: str) -> None:
        self.warnings.append(text)

    def failure(self, doing: str, error: BaseException) -> None:
        raise error


def probed_ports(probe: Probe) -> Iterator[int]:
    """The ports that a probe shows its switch to have."""
    packet = packets.packet_in(probe.frame) if probe.inward else packets.packet_out(probe.frame)
    if packet and _is_discovery(packet.data):
        numbers = [packet.port] if isinstance(packet, packets.PacketIn) else packet.ports
        yield from (number for number in numbers if 0 < number < ReservedPort.UNSET)


def _is_discovery(frame: bytes) -> bool:
    return untagged(frame)[12:14] in DISCOVERY_TYPES
