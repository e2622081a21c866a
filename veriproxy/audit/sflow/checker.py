"""From a datagram to a verdict on each of its samples, and from those to faults. It has no I/O."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import partial

from veriproxy import _native
from veriproxy.audit.faults import Faults
from veriproxy.audit.past import Past
from veriproxy.audit.sflow.agents import Agent, Agents
from veriproxy.audit.sflow.datagram import DISCARDED, Sample, read_datagram
from veriproxy.audit.sflow.findings import SOURCE, Findings, Sighting
from veriproxy.audit.sflow.outputs import Fit, Outputs, Way, fit, seen_in, ways_of
from veriproxy.audit.sflow.sent import Sent
from veriproxy.model import records
from veriproxy.model.change import PortChange
from veriproxy.model.ethernet import read_header
from veriproxy.model.fields import ALL_BITS, HEADER_BITS, PACKET_BITS
from veriproxy.model.match import Match
from veriproxy.model.topology import PortFlag
from veriproxy.openflow import packets
from veriproxy.openflow.attachment import Attachment
from veriproxy.openflow.network import Network
from veriproxy.openflow.observer import Judgement, Observer, Origin

# In seconds:
LATE = 3.0  # that an agent may keep a sample, together with how long a datapath's cache may lag its tables
GRACE = 1.0  # that the model may lag a switch, as when a port goes down
MOST_SUSPICIONS = 1000  # that wait for that
REPEATS = 10  # losses from congestion in a row, for one flow, that make a fault

_CONGESTION = (259, 260, 261)  # reasons for a discard: no buffer space, RED, and shaping
_TOO_BIG = 262
_SIZE = HEADER_BITS // 8
_BESIDE = ALL_BITS ^ PACKET_BITS  # a sample shows no tunnel's fields, and no mark
_ONLY_BESIDE = _BESIDE.to_bytes(_SIZE)


@dataclass(slots=True)
class _Suspicion:
    sighting: Sighting
    sample: Sample
    agent: Agent
    arrived: float
    count: int = 1  # of such samples


class Checker(Observer):
    """It needs the model, so all but `packet_out` and `due` is for a job."""

    def __init__(self, network: Network, faults: Faults, past: Past) -> None:
        self._network = network
        self._model = network.verifier._network
        self._past = past
        self._evidence = faults.evidence
        self._findings = Findings(network, faults)
        self._suspicions: dict[Hashable, _Suspicion] = {}  # oldest first
        self._losses: dict[Hashable, int] = {}  # by flow
        self._reviewed = -1  # the model's revision
        self.agents = Agents(network)
        self.sent = Sent(network.clock)

    def clear(self) -> None:
        self._suspicions.clear()
        self._findings.clear()

    def packet_out(self, attachment: Attachment, frame: bytes) -> None:
        if packet := packets.packet_out(frame):
            self.sent.add(attachment.switch, packet.data)

    def judged(self, judgement: Judgement) -> None:
        if judgement.origin in (Origin.REPORT, Origin.READING):
            for record in records.split(judgement.records):
                change = None if records.is_about_tables(record) else next(self._model.unpack(record))
                if isinstance(change, PortChange) and change.mask & ~change.flags & PortFlag.PRESENT:
                    self.agents.forget((records.switch_of(record), change.port.number))

    # At first sight

    def receive(self, data: bytes, arrived: float) -> Iterator[None]:
        """It yields after each sample, so that the caller can pause."""
        if (datagram := read_datagram(data)) is None:
            self._evidence[SOURCE, "malformed"] += 1
            return
        agent, placed = self.agents.hear(datagram), False
        for sample in datagram.samples:
            outcome = self._check(agent, sample, arrived) if agent else "foreign"
            placed = placed or outcome not in ("foreign", "unplaced")
            if outcome:
                self._evidence[SOURCE, outcome] += 1
            yield
        if datagram.samples:
            (self.agents.placed if placed else self.agents.unplaced)(datagram.agent)

    def _check(self, agent: Agent, sample: Sample, arrived: float) -> str | None:
        """The outcome, or None if that has to wait."""
        place = agent.place(sample.input)
        if place is None or sample.from_tunnel:  # tunnels of one kind share an ifIndex
            return "unplaced"
        header, unknown = read_header(sample.frame, self._model.topology.vlan_limit)
        open_bits = (unknown | _BESIDE).to_bytes(_SIZE) if unknown else _ONLY_BESIDE
        ways = ways_of(_outputs(self._model.engine, *place, header.to_bytes(_SIZE), open_bits))
        seen = seen_in(sample, agent)
        if seen.port and Way((seen.port,)) in ways:
            how = Fit.RIGHT
        else:
            how = fit(ways, seen, place[0], partial(self.agents.is_interface, agent))
        if how is Fit.WRONG or place[0] in self._findings.switches or self._losses:
            sighting = Sighting(*place, Match(header, PACKET_BITS & ~unknown), seen, ways)
            if self.sent.may_be(self._model.names[place[0]], sample) or _is_malformed(sample):
                return "undecided"
            if how is Fit.WRONG:
                return self._suspect(_Suspicion(sighting, sample, agent, arrived))
            self._losses.pop(sighting.flow, None)
            if ways:
                self._findings.agrees(sighting, arrived)
        return "sound" if how is Fit.RIGHT else "undecided"

    def _suspect(self, suspicion: _Suspicion) -> str | None:
        sighting, sample = suspicion.sighting, suspicion.sample
        if sample.format == DISCARDED and sample.output == _TOO_BIG:
            return "undecided"
        if sample.format == DISCARDED and sample.output in _CONGESTION:
            if len(self._losses) >= MOST_SUSPICIONS:
                self._losses.clear()
            self._losses[sighting.flow] = self._losses.get(sighting.flow, 0) + 1
            if self._losses[sighting.flow] < REPEATS:
                return "undecided"
        if same := self._suspicions.get((sighting.flow, sighting.seen)):
            same.count += 1
        elif len(self._suspicions) < MOST_SUSPICIONS:
            self._suspicions[sighting.flow, sighting.seen] = suspicion
        else:
            return "overflow"
        return None

    # On second thoughts

    @property
    def due(self) -> bool:
        """Whether `review` may have work."""
        return bool(self._suspicions or self._findings.switches)

    def review(self) -> Iterator[None]:
        """Judges the samples that have waited, and ends the faults that the model has come to agree with."""
        while self._suspicions:
            key, suspicion = next(iter(self._suspicions.items()))
            if self._network.clock() < suspicion.arrived + GRACE:
                break
            del self._suspicions[key]
            self._evidence[SOURCE, self._judge(suspicion)] += suspicion.count
            yield
        if self._reviewed != self._network.revision:
            self._reviewed = self._network.revision
            yield from self._findings.review()

    def _judge(self, suspicion: _Suspicion) -> str:
        sighting, names = suspicion.sighting, self._model.names
        name, since = names[sighting.switch], suspicion.arrived - LATE
        switch, outputs = self._network.switches.get(name), _outputs(self._model.engine, *sighting.question)
        if not switch or switch.id != sighting.switch or switch.unverified or outputs is None:
            return "undecided"
        if self.sent.may_be(name, suspicion.sample):  # news of a PacketOut may lag its sample
            return "undecided"
        present = {(sighting.switch, number) for number, _ in self._model.engine.ports(sighting.switch)}
        if not {(sighting.switch, sighting.in_port), sighting.seen.port} <= {None, *present}:
            return "unplaced"
        is_interface = partial(self.agents.is_interface, suspicion.agent)
        bridges = list(dict.fromkeys(names[number] for number, _ in outputs[0]))
        if any(self._past.changed(other, sighting.header, since) for other in bridges[1:]):
            return "undecided"
        for engine in self._past.engines(name, sighting.in_port, sighting.header, since):
            then = engine and _outputs(engine, *sighting.question)
            if then and len(then[0]) > 1 and self._past.changed(name, sighting.header, since):
                return "undecided"  # it had a patch port then, and the other bridges' past is another
            if how := fit(ways_of(then), sighting.seen, sighting.switch, is_interface):
                return "sound" if how is Fit.RIGHT else "undecided"
        if fit(ways_of(outputs), sighting.seen, sighting.switch, is_interface):
            return "undecided"
        self._findings.deviates(sighting._replace(ways=ways_of(outputs)), bridges, suspicion.arrived)
        return "faulty"


def _outputs(engine: _native.Engine, switch: int, port: int, header: bytes, unknown: bytes) -> Outputs:
    try:
        return _native.packet_outputs(engine, switch, port, header, unknown)
    except MemoryError:
        return None


def _is_malformed(sample: Sample) -> bool:
    """Whether a length in its headers is impossible. A switch then takes the fields from there on as zero."""
    frame, at = sample.frame, 12
    while frame[at : at + 2] in (b"\x81\x00", b"\x88\xa8"):
        at += 4
    kind, ip, room = frame[at : at + 2], frame[at + 2 :], sample.length - at - 2
    if kind == b"\x08\x00" and len(ip) >= 20:
        start, size, protocol, later = (ip[0] & 15) * 4, int.from_bytes(ip[2:4]), ip[9], ip[6] & 0x1F or ip[7]
    elif kind == b"\x86\xdd" and len(ip) >= 40:
        start, size, protocol, later = 40, 40 + int.from_bytes(ip[4:6]), ip[6], 0
    else:
        return False
    needed = 0 if later else {1: 8, 6: 20, 17: 8, 58: 4, 132: 12}.get(protocol, 0)
    if needed == 20 and len(ip) > start + 12:
        needed = (ip[start + 12] >> 4) * 4 if ip[start + 12] >> 4 >= 5 else size
    return not start + needed <= size <= room
