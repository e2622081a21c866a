"""What the model says of one packet at one port: the rules that it matches, and the copies that leave."""

from contextlib import closing
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from veriproxy import _native
from veriproxy.audit.marks import tags
from veriproxy.audit.past import Past
from veriproxy.model import records
from veriproxy.model.actions import kinds
from veriproxy.model.change import LinkChange
from veriproxy.model.fields import ALL_BITS, FIELDS, PACKET_BITS, VLAN_PRESENT
from veriproxy.model.match import Match
from veriproxy.model.slots import unpack_actions
from veriproxy.model.topology import LinkKind, Port
from veriproxy.model.valid import EVERYTHING
from veriproxy.verify.steps import End, Step
from veriproxy.verify.verifier import Verifier

_MOST_KEPT = 8192  # expectations
_NORMAL = next(index for index, text in enumerate(_native.CAUSES) if text.startswith("NORMAL"))
_SHUT = {
    index for index, text in enumerate(_native.CAUSES) if "their port on" in text or "to receive" in text
}
_CARRIED = ALL_BITS ^ ALL_BITS >> 64 * _native.PIPELINE_WORD  # over a link
_ANY = Match().cube
_TYPE, _TAG_TYPES, _MPLS_TYPES = FIELDS["dl_type"], (0x8100, 0x88A8), (0x8847, 0x8848)
_OUTSIDE = ~PACKET_BITS | FIELDS["dl_src"].bits | FIELDS["dl_dst"].bits
_ETHERNET = _OUTSIDE | _TYPE.bits | FIELDS["vlan_tci"].bits | FIELDS["vlan_tci1"].bits
_LABELS = sum(FIELDS[f"mpls_{part}"].bits for part in ("label", "tc", "bos", "ttl", "lse1", "lse2"))


class Copy(NamedTuple):
    """One that leaves by a port."""

    port: int
    target: Port | None  # where its link leads; None for an edge port or the controller
    header: Match  # as far as it is known
    optional: bool


@dataclass(frozen=True, slots=True)
class Expectation:
    """Unless it is `certain`, nothing that the switch does is a fault."""

    certain: bool = False
    branches: tuple[tuple[Copy, ...], ...] = ()  # the switch takes one, as a select group has it choose
    rules: tuple[bytes, ...] = ()  # the records of those that it matches in turn, up to any fork
    complete: bool = False  # it matches no further rule
    punted: bool = False  # the controller gets it, and may send it anywhere
    timed: bool = False  # one of its rules may have timed out


class Expectations:
    """Only for jobs."""

    def __init__(self, verifier: Verifier, past: Past) -> None:
        self._network = verifier._network
        self._past = past
        self._kept: dict[tuple[str, int, int], Expectation] = {}
        self._version = -1
        self._setup = b""
        self._sources: dict[Port, list[Port]] = {}
        self._patched: set[Port] = set()  # those at the end of a patch link

    @property
    def vlan_limit(self) -> int:
        return self._network.topology.vlan_limit

    def at(self, switch: str, in_port: int, header: int) -> Expectation:
        """In the model as it is."""
        self._refresh()
        key = switch, in_port, header
        if key not in self._kept:
            if len(self._kept) >= _MOST_KEPT:
                self._kept.clear()
            self._kept[key] = self._expect(self._network.engine, *key)
        return self._kept[key]

    def since(self, switch: str, in_port: int, header: int, time: float) -> list[Expectation]:
        """In each state that the switch may have been in from that time on. The present one is last."""
        packet, now = Match(header, PACKET_BITS), self.at(switch, in_port, header)
        if not now.certain or not (now.timed or self._past.changed(switch, packet, time)):
            return [now]
        engines = self._past.engines(switch, in_port, packet, time)
        return [
            *(self._expect(one, switch, in_port, header) if one else Expectation() for one in engines),
            now,
        ]

    def sources(self, port: Port) -> list[Port]:
        """The ports whose links lead to this one."""
        self._refresh()
        return self._sources.get(port, [])

    def _refresh(self) -> None:
        engine = self._network.engine
        if engine.version == self._version:
            return
        self._version, self._kept = engine.version, {}
        if (setup := _native.setup_records(engine) + repr(self._network.names).encode()) != self._setup:
            self._setup, self._sources, self._patched = setup, {}, set()
            for change in self._network.unpack(_native.setup_records(engine)):
                if isinstance(change, LinkChange):
                    self._sources.setdefault(change.link.target, []).append(change.link.source)
                    if change.link.kind is LinkKind.PATCH:
                        self._patched.add(change.link.target)

    def _expect(self, engine: _native.Engine, switch: str, in_port: int, header: int) -> Expectation:
        if switch not in self._network.ids:
            return Expectation()
        if _TYPE.read(header) in _TAG_TYPES and Port(switch, in_port) in self._patched:
            return Expectation()  # the switch didn't parse it anew, and knows more of it than its frame tells
        try:
            with closing(_native.Walk(engine, EVERYTHING)) as walk:
                node = walk.follow(self._network.ids[switch], in_port, Match(header, ALL_BITS).cube)
                return self._read(walk, node, header)
        except MemoryError:  # the walk's limit
            return Expectation()

    def _read(self, walk: _native.Walk, node: int, header: int) -> Expectation:
        found = walk.explain(node, _ANY)
        branches = [[Step(node, *copy) for copy in copies] for _, copies in found]
        steps = [step for branch in branches for step in branch]
        doubts = {doubt for doubt, _ in found} | {step.doubt for step in steps}
        if not steps or doubts - {0, _NORMAL} or any(step.end in (End.UNKNOWN, End.LOOP) for step in steps):
            return Expectation()
        if any(step.cause in _SHUT for step in steps):  # it was seen there, so it came in a PacketOut
            return Expectation()
        histories = [walk.history(history) for history in {step.history for step in steps}]
        rules = list(records.split(max(histories, key=len)))[::-1]
        shapes = [_shape(records.actions_of(rule)) for rule in rules]
        if _TYPE.read(header) in _MPLS_TYPES and any(shape.looks_inside for shape in shapes):
            return Expectation()
        fork = next((index + 1 for index, shape in enumerate(shapes) if shape.forks), None)
        metered = any(shape.metered for shape in shapes)

        def copy(step: Step) -> Copy:
            target = None
            if step.end == End.LINK and step.next:
                target = Port(self._network.names[step.target], walk.place(step.next)[1])
            sent = _as_read(Match.from_cube(walk.header(step.header, _ANY)), header, self.vlan_limit)
            return Copy(step.port, target, sent, step.optional or metered)

        sent = (End.LINK, End.EXIT, End.CONTROLLER)
        return Expectation(
            True,
            tuple(
                dict.fromkeys(tuple(copy(step) for step in branch if step.end in sent) for branch in branches)
            ),
            tuple(rules[:fork]),
            fork is None and not (shapes and shapes[-1].goes_on),
            any(step.end == End.CONTROLLER for step in steps),
            bool(_native.timeouts(b"".join(histories))),
        )


def _as_read(sent: Match, came_as: int, vlan_limit: int) -> Match:
    """What the next switch's card will show of a packet that came in with the header `came_as`.

    The model keeps the fields that a label or a tag past the limit hides, and a card has none of them. So
    nothing is known of those that a pop lays bare.
    """
    value, known = sent.value, sent.mask & _CARRIED
    if _TYPE.read(came_as) in _TAG_TYPES:
        known &= _OUTSIDE
    elif vlan_limit == 1 and FIELDS["vlan_tci1"].read(value) & VLAN_PRESENT:
        known &= _OUTSIDE | FIELDS["vlan_tci"].bits
    elif _TYPE.read(value) in _MPLS_TYPES:
        value &= _ETHERNET | _LABELS
    elif _TYPE.read(came_as) in _MPLS_TYPES:
        known &= _ETHERNET
    return Match(value, known)


class _Shape(NamedTuple):
    forks: bool  # the next rules may differ by copy
    goes_on: bool  # after an output; and a copy's history ends where it leaves
    metered: bool
    looks_inside: bool  # it pops the last MPLS label, and the next rule may match what was under it


@lru_cache(maxsize=1 << 12)
def _shape(slots: bytes) -> _Shape:
    actions = list(tags.flattened(unpack_actions(slots)))
    lookups = sum(map(tags.looks_up, actions))
    forks = lookups > 1 or any(
        isinstance(action, kinds.ToGroup | kinds.Ct | kinds.Clone) for action in actions
    )
    outputs = tags.traits(slots).low & tags.WAY != tags.NOWHERE
    metered = any(isinstance(action, kinds.Meter) for action in actions)
    bares = any(
        isinstance(action, kinds.PopMpls) and action.ethertype not in _MPLS_TYPES for action in actions
    )
    return _Shape(forks, bool(lookups) and outputs, metered, bares and bool(lookups))
