"""Raises one alarm for as long as frames circle through the controller, with no rule to blame."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

from veriproxy.discovery.ethernet import packet_of
from veriproxy.discovery.recent import Recent
from veriproxy.discovery.trail import Circuit, Place, Trail
from veriproxy.model.packets import PacketSet
from veriproxy.model.topology import Link, Port
from veriproxy.openflow.attachment import Attachment
from veriproxy.openflow.network import Network
from veriproxy.openflow.packets import NO_BUFFER, PacketIn, PacketOut
from veriproxy.verify.policy import Response
from veriproxy.verify.verdict import Finding, Verdict

QUIET_TICKS = 6  # without a sign of the storm, after which it is over
MEMORY = 10.0  # seconds for which a frame is remembered
MAX_FRAMES = 16_384
MAX_TRAILS = 512
_SIGHTINGS = 6  # of a frame, before it gets a trail; most are seen once at each switch on their way
_EXAMINED = 16  # trails in one tick
_NAMED = 8  # ports in the message


@dataclass(slots=True)
class _Storm:
    ports: set[tuple[str, int]]
    quiet: int = 0  # ticks
    id: int = 0  # of its finding, which jobs alone use


class StormWatch:
    """A frame is known by a hash of its bytes, without tags and padding."""

    def __init__(self, network: Network, links: Callable[[], Iterable[Link]]) -> None:
        self._network = network
        self._links = links
        self._storm: _Storm | None = None
        self.following = False  # whether `packet_out` has anything to do
        self.forget_frames()

    def forget_frames(self) -> None:
        self._sightings: Recent[int, list[Place]] = Recent(MEMORY, MAX_FRAMES)
        self._trails: Recent[int, Trail] = Recent(MEMORY, MAX_TRAILS)
        self._buffers: Recent[tuple[str, int], Trail] = Recent(MEMORY, MAX_TRAILS)
        self._ripe: set[Trail] = set()

    def packet_in(self, attachment: Attachment, packet: PacketIn, untagged: bytes) -> None:
        key = hash(untagged.rstrip(b"\0"))
        place = attachment.switch, packet.port, attachment.controller
        places = self._sightings.get(key)
        if places is None:
            self._sightings.put(key, [place])
        elif len(places) < _SIGHTINGS:
            places.append(place)
        else:
            self._follow(key, places, place, packet)

    def packet_out(self, attachment: Attachment, packet: PacketOut, untagged: bytes) -> None:
        if packet.buffer_id == NO_BUFFER:
            trail = self._trails.get(hash(untagged.rstrip(b"\0")))
        else:
            trail = self._buffers.get((attachment.switch, packet.buffer_id))
        if trail is None or not packet.ports:
            return
        place = attachment.switch, packet.in_port, attachment.controller
        if trail.left(place, packet.ports, self._network.clock()) and len(self._ripe) < MAX_TRAILS:
            self._ripe.add(trail)

    def tick(self) -> None:
        now = self._network.clock()
        for memory in (self._sightings, self._trails, self._buffers):
            memory.age(now)
        self.following = len(self._trails) > 0
        if self._storm:
            self._storm.quiet += 1
        if self._ripe:
            self._examine(now)
        if self._storm and self._storm.quiet > QUIET_TICKS:
            storm, self._storm = self._storm, None
            self._network.desk.submit(partial(self._resolve, storm))

    def _follow(self, key: int, places: list[Place], place: Place, packet: PacketIn) -> None:
        now = self._network.clock()
        if (trail := self._trails.get(key)) is None:
            self._trails.put(key, trail := Trail(packet.data[:128], places, now))
            self.following = True
        if packet.buffer_id != NO_BUFFER:
            self._buffers.put((place[0], packet.buffer_id), trail)
        # In a large storm each frame waits long for its next lap, so one that comes back is sign enough.
        returned, storm = trail.arrived(place, now), self._storm
        if returned and storm and storm.quiet and place[:2] in storm.ports and trail.meets_itself():
            storm.quiet = 0

    def _examine(self, now: float) -> None:
        links: dict[str, list[tuple[int, Port]]] = {}
        for link in self._links():
            links.setdefault(link.source.switch, []).append((link.source.number, link.target))
        trails, self._ripe = list(self._ripe)[:_EXAMINED], set()
        for trail in trails:
            if circuit := trail.circuit(links, now):
                trail.restart(now)
                if self._storm is None:
                    self._storm = _Storm(set())
                    self._network.desk.submit(partial(self._report, self._storm, trail.frame, circuit))
                self._storm.ports.update((port.switch, port.number) for port in circuit.ports)
                self._storm.quiet = 0

    def _report(self, storm: _Storm, frame: bytes, circuit: Circuit) -> None:
        storm.id, example = next(self._network.verifier._ids), packet_of(frame)
        packets = PacketSet(example)
        finding = Finding(
            storm.id,
            "loop",
            Response.ALARM,
            _describe(circuit),
            True,
            packets,
            example,
            circuit.hops,
            back_at=0,
        )
        self._network.other_violations[storm.id] = finding
        self._publish(Verdict(violations=(finding,)))

    def _resolve(self, storm: _Storm) -> None:
        if finding := self._network.other_violations.pop(storm.id, None):
            self._publish(Verdict(resolved=(finding,)))

    def _publish(self, verdict: Verdict) -> None:
        """Observers hear of it as they do of other alarms that no transaction raised."""
        self._network.journal.verdict(verdict)
        self._network.tell("settled", verdict)


def _describe(circuit: Circuit) -> str:
    ports = sorted(circuit.ports)
    named = ", ".join(map(str, ports[:_NAMED]))
    more = f" and {len(ports) - _NAMED:,} more" if len(ports) > _NAMED else ""
    order = (
        "" if circuit.ordered else "; the links are not all known, so the hops are in the order first seen"
    )
    return f"a storm through the controller: the same frame keeps coming back to {named}{more}{order}"
