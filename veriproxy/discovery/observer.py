"""Hands PacketIns and PacketOuts to the link finder and the storm watch, and says where links are lacking."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from enum import StrEnum

from veriproxy.discovery.ethernet import BDDP, DISCOVERY_TYPES, LLDP, TAG_TYPES, untagged
from veriproxy.discovery.links import LinkFinder
from veriproxy.discovery.storms import StormWatch
from veriproxy.discovery.wiring import Wiring
from veriproxy.model.change import LinkChange
from veriproxy.model.topology import Link, Topology
from veriproxy.openflow import packets
from veriproxy.openflow.attachment import Attachment, ControllerRole
from veriproxy.openflow.network import Network
from veriproxy.openflow.observer import Observer
from veriproxy.verify.check import Check

TICK = 0.5  # seconds
GRACE = 6.0  # seconds for a switch's links to be found, before their lack is reported
_NAMED = 10  # switches in that report


class LinkOrigin(StrEnum):
    CONFIGURED = "configured"
    DISCOVERED = "discovered"


@dataclass(frozen=True, slots=True)
class KnownLink:
    """One direction of a link that the model has."""

    link: Link
    origin: LinkOrigin


class Discovery(Observer):
    """Its owner calls `tick` every TICK seconds. All of it is for the event loop."""

    def __init__(self, network: Network, finds_links: bool = True) -> None:
        self._network = network
        self._finds_links = finds_links
        self._finder = LinkFinder(network)
        self._storms = StormWatch(network, lambda: (*self._finder.wiring.links, *self._finder.found))
        self._unlinked_since: dict[str, float] = {}
        self._reported: set[str] = set()  # as having no link

    @property
    def links(self) -> tuple[KnownLink, ...]:
        return (
            *(KnownLink(link, LinkOrigin.CONFIGURED) for link in self._finder.wiring.links),
            *(KnownLink(link, LinkOrigin.DISCOVERED) for link in self._finder.found),
        )

    def reconfigure(
        self, topology: Topology, checks: Iterable[Check], renames: Mapping[str, str], finds_links: bool
    ) -> list[LinkChange]:
        """For a reload's turn, which is to apply the result. `renames` has switches' new names by the old."""
        self._finds_links = finds_links
        self._reported = {renames.get(name, name) for name in self._reported}
        if renames:
            self._storms.forget_frames()
        return self._finder.reconfigure(Wiring(topology, checks), renames, finds_links)

    def packet_in(self, attachment: Attachment, frame: bytes) -> None:
        if (packet := packets.packet_in(frame)) is None:
            return
        data = packet.data
        if (kind := data[12:14]) in TAG_TYPES:
            data = untagged(data)
            kind = data[12:14]
        if kind in DISCOVERY_TYPES and self._finds_links:
            self._finder.packet_in(attachment.switch, packet)
        if kind:
            self._storms.packet_in(attachment, packet, data)

    def packet_out(self, attachment: Attachment, frame: bytes) -> None:
        wanted = self._storms.following or packets.is_buffered(frame)
        if not wanted and frame.find(LLDP) < 0 and frame.find(BDDP) < 0:
            return  # most are dismissed without being read
        if (packet := packets.packet_out(frame)) is None or attachment.role is ControllerRole.SLAVE:
            return
        data = packet.data
        if (kind := data[12:14]) in TAG_TYPES:
            data = untagged(data)
            kind = data[12:14]
        if (kind in DISCOVERY_TYPES or not data) and self._finds_links:
            self._finder.packet_out(attachment.switch, packet)
        if self._storms.following:
            self._storms.packet_out(attachment, packet, data)

    def tick(self) -> None:
        self._finder.tick()
        self._storms.tick()
        self._report_unlinked()

    def _report_unlinked(self) -> None:
        """Once for each switch, until it has had a link. Those that connect together share a report."""
        now, linked = self._network.clock(), self._finder.linked_switches()
        self._reported -= linked
        connected = {name for name, switch in self._network.switches.items() if switch.connections}
        waiting = sorted(connected - linked - self._reported) if len(connected) > 1 else []
        self._unlinked_since = {name: self._unlinked_since.get(name, now) for name in waiting}
        times = self._unlinked_since.values()
        if not times or (now - max(times) < GRACE and now - min(times) < 2 * GRACE):
            return
        due = [name for name, since in self._unlinked_since.items() if now - since >= GRACE]
        self._reported.update(due)
        names = ", ".join(due[:_NAMED]) + (f" and {len(due) - _NAMED:,} more" if len(due) > _NAMED else "")
        cause = "the controller's LLDP has shown none" if self._finds_links else "discovery is off"
        self._network.journal.warning(
            "no-links",
            f"no links are known for {names}, so no loop through there can be found: {cause}; "
            "list them under `links`",
        )
