"""Compares one packet's history with the model, visit by visit.

A card names no egress port. That follows from the visits at the far ends of a switch's links, and an edge
port is trusted to follow from the right rule. Where a switch's cards are missing but the packet shows up
behind it, its visit is filled in from the model.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum, auto

from veriproxy.audit.expectation import Copy, Expectation, Expectations
from veriproxy.audit.history import Visit
from veriproxy.audit.marks import tags
from veriproxy.audit.marks.cards import Card, Kind
from veriproxy.audit.marks.instruments import Sight
from veriproxy.model import records
from veriproxy.model.change import FlowMod
from veriproxy.model.fields import FIELDS, PACKET_BITS
from veriproxy.model.match import Match
from veriproxy.model.match_syntax import fields_of
from veriproxy.model.rule import Rule
from veriproxy.model.topology import Port, ReservedPort, port_name
from veriproxy.verify.fault import FaultKind, kind_of
from veriproxy.verify.verdict import TracedHop

# Seconds after a change of the marks for which the datapath's cache may still have the old ones:
TAGS_LAG, CATCH_LAG = 1.0, 0.3
_MOST_HOPS = 64  # in a path that is shown
_FRAME = sum(FIELDS[name].bits for name in ("dl_src", "dl_dst", "vlan_tci", "vlan_tci1"))
_NEIGHBOUR = sum(FIELDS[name].bits for name in ("nd_target", "nd_sll", "nd_tll"))
_IP_TYPES = (0x0800, 0x86DD, 0x8847, 0x8848)
# Not what a congested link may change, nor tags that no switch reads.
_COMPARED = PACKET_BITS & ~(FIELDS["nw_ecn"].bits | FIELDS["vlan_tci2"].bits | FIELDS["vlan_tci3"].bits)


class Matched(Enum):
    """What a visit's cards say of the rules."""

    RIGHT = auto()
    UNKNOWN = auto()  # some are missing
    OTHER = auto()  # a tagged rule, but not the model's, or with other actions
    UNMARKED = auto()  # a rule that didn't pass through the proxy, or none at all


@dataclass(frozen=True, slots=True)
class Deviation:
    """A visit that no state of the model explains. One that isn't `firm` may be due to loss."""

    switch: str
    in_port: int
    header: int
    kind: FaultKind
    suspects: tuple[str, ...]
    firm: bool
    rules: tuple[bytes, ...]  # the records of the model's
    matched: Matched
    lacking: bool  # its kind rests on something that was not seen
    message: str


@dataclass(frozen=True, slots=True)
class Sound:
    """A visit that is known to agree with the model."""

    switch: str
    in_port: int
    header: int
    rules: tuple[bytes, ...]


@dataclass(eq=False, slots=True)
class _Node:
    visit: Visit
    states: list[Expectation]
    sender: str = ""  # for a visit that is filled in
    sure: dict[int, Visit] = field(default_factory=dict)  # by egress port: where it arrived
    shared: set[int] = field(default_factory=set)  # the ports that another visit here may have used
    branch: tuple[Copy, ...] = ()  # the nearest to what was seen

    @property
    def copies(self) -> list[Copy]:
        return [copy for state in self.states for branch in state.branches for copy in branch]


class Comparison:
    """Only for a job. The packet set out at `since`; a probe did so at `start`, with that header."""

    def __init__(
        self,
        model: Expectations,
        sight: Sight,
        visits: Sequence[Visit],
        since: float,
        start: tuple[Port, int] | None = None,
    ) -> None:
        self._model, self._sight, self._since, self._probe = model, sight, since, start is not None
        self.deviations: list[Deviation] = []
        self.sound: list[Sound] = []
        self._visits = list(visits)
        self._nodes: list[_Node] = []
        if start and (first := self._visit_at(start[0])):
            first.header, first.exact = start[1], True
        elif start:
            self._add(Visit(start[0].switch, start[0].number, start[1], True), start[0].switch)
        for visit in self._visits:
            if visit.exact:
                self._add(visit)
        self._fill_in()
        for visit in self._visits:
            self._attribute(visit)
        for node in self._in_order():
            self._judge(node)

    # Joining the visits

    def _add(self, visit: Visit, sender: str = "") -> None:
        states = self._model.since(visit.switch, visit.in_port, visit.header, self._since)
        self._nodes.append(_Node(visit, states, sender))

    def _visit_at(self, port: Port) -> Visit | None:
        return next(
            (one for one in self._visits if (one.switch, one.in_port) == (port.switch, port.number)), None
        )

    def _fill_in(self) -> None:
        """Takes from the model the header of a visit that lacks it, and a visit between two others."""
        heard = {visit.switch for visit in self._visits}
        passed = {port.switch for visit in self._visits for port in self._sources(visit)} - heard
        for node in self._nodes:
            for copy in node.copies:
                if copy.target is None or copy.header.mask & _COMPARED != _COMPARED:
                    continue
                visit = self._visit_at(copy.target)
                if visit and not visit.exact:
                    visit.header, visit.exact = copy.header.value, True
                    self._add(visit)
                elif copy.target.switch in passed:
                    passed.remove(copy.target.switch)
                    self._visits.append(
                        visit := Visit(copy.target.switch, copy.target.number, copy.header.value, True)
                    )
                    self._add(visit, node.visit.switch)

    def _sources(self, visit: Visit) -> list[Port]:
        return self._model.sources(Port(visit.switch, visit.in_port))

    def _attribute(self, arrival: Visit) -> None:
        """Finds the visit that has sent it."""
        place = Port(arrival.switch, arrival.in_port)
        near = [
            (node, port.number)
            for port in self._sources(arrival)
            for node in self._nodes
            if node.visit.switch == port.switch
        ]
        senders = [
            (node, port)
            for node, port in near
            if any(copy.target == place and _fits(copy, arrival) for copy in node.copies)
        ]
        if not senders and len(self._sources(arrival)) == 1:
            wrong = [one for one in near if self._matched(one[0].visit, one[0].states[-1]) in _WRONG]
            senders = wrong or near
        for node, port in senders:
            if len(senders) == 1:
                node.sure[port] = arrival
            else:
                node.shared.add(port)

    # Judging them

    def _judge(self, node: _Node) -> None:
        visit = node.visit
        if visit.switch not in self._sight.unmarked or not all(state.certain for state in node.states):
            return
        if len(node.states) > 1 and visit.repeated:  # each pass may have met another state
            return
        found = [self._deviation(node, state) for state in node.states]
        if (last := found[-1]) and all(found):
            if not last.firm or all(one and one.firm for one in found):
                self.deviations.append(last)
        elif not last and self._matched(visit, node.states[-1]) is Matched.RIGHT:
            awaited = [copy for copy in node.branch if copy.target and not copy.optional]
            if visit.stopped or all(
                copy.port in node.sure or not self._shows(node, copy) for copy in awaited
            ):
                self.sound.append(Sound(visit.switch, visit.in_port, visit.header, node.states[-1].rules))

    def _matched(self, visit: Visit, state: Expectation) -> Matched:
        unmarked = self._sight.unmarked.get(visit.switch)
        if (
            unmarked is None
            or not state.certain
            or self._since < self._sight.marked_since[visit.switch] + TAGS_LAG
        ):
            return Matched.UNKNOWN
        chain, complete = [tags.identity(rule) for rule in state.rules], state.complete
        if (
            gap := next((index for index, (key, _) in enumerate(chain) if key in unmarked), None)
        ) is not None:
            chain, complete = chain[:gap], False
        seen: set[int] = set()
        for card in (card for card in dict.fromkeys(visit.cards) if card.kind in (Kind.RULE, Kind.UNMARKED)):
            places = [at for at, (_, deed) in enumerate([(0, 0), *chain]) if deed == card.previous]
            fitting = [at for at in places if _shows_rule(card, chain[at:], complete)]
            if places and not fitting:
                return Matched.OTHER if card.kind is Kind.RULE else Matched.UNMARKED
            seen.update(fitting)
        whole = seen >= set(range(len(chain) or 1)) or (visit.stopped and seen == set(range(len(seen) or 1)))
        return Matched.RIGHT if whole and gap is None else Matched.UNKNOWN

    def _shows(self, node: _Node, copy: Copy) -> bool:
        """Whether a copy that arrives is bound to be reported, as part of this history."""
        if copy.target is None or copy.target.switch not in self._sight.unmarked:
            return False
        changed = (copy.header.value ^ node.visit.header) & PACKET_BITS
        if not self._probe:
            chosen = self._sight.chosen
            inner = _NEIGHBOUR if FIELDS["dl_type"].read(node.visit.header) in _IP_TYPES else ~_FRAME
            if chosen is None or not chosen.covers(copy.header) or changed & inner:
                return False
        elif changed & FIELDS["dl_src"].bits:
            return False
        rules = self._model.at(copy.target.switch, copy.target.number, copy.header.value).rules
        return not (rules and tags.ties(rules[0]))

    def _listened(self, switch: str) -> bool:
        """Whether the switch was reporting at the time, and all that it sent then has come."""
        sight = self._sight
        return sight.steady_since[switch] + CATCH_LAG < self._since < sight.heard_until[switch]

    def _lacks(self, node: _Node, branch: Sequence[Copy]) -> list[Copy]:
        return [
            copy
            for copy in branch
            if copy.target
            and not (
                copy.optional or copy.port in node.sure or copy.port in node.shared or node.visit.stopped
            )
            and self._shows(node, copy)
            and self._listened(copy.target.switch)
        ]

    def _deviation(self, node: _Node, state: Expectation) -> Deviation | None:
        visit, matched = node.visit, self._matched(node.visit, state)
        seen = set(node.sure)
        if any(card.kind is Kind.PUNTED for card in visit.cards):
            seen.add(ReservedPort.CONTROLLER)
        tries = [
            (
                set() if state.punted else seen - {copy.port for copy in branch},
                self._lacks(node, branch),
                branch,
            )
            for branch in state.branches
        ]
        tries.sort(key=lambda one: (len(one[0]), len(one[1])))
        extra, lacking, node.branch = tries[0]
        wrong, ports = matched in _WRONG, {copy.port for copy in node.branch if not copy.optional}
        suspects, firm = [visit.switch], wrong or bool(extra and not node.sender)
        if extra or lacking:
            unseen = ports - seen - {copy.port for copy in lacking}  # which are taken to be used
            kind = kind_of(len(ports), len(seen | unseen | node.shared), bool(lacking), bool(extra))
            what = f"sends it to {_ports(seen | unseen)}, where the model has {_choices(state)}"
            if not firm:  # the packet or its cards may as well be lost at the other end
                alike = (one[1] for one in tries if (len(one[0]), len(one[1])) == (len(extra), len(lacking)))
                suspects += [copy.target.switch for copies in alike for copy in copies if copy.target]
        elif changed := self._rewritten(node, state):
            kind, what = FaultKind.WRONG_REWRITE, f"sends it on with another {', '.join(changed)}"
        elif wrong:
            hidden = not (node.branch and all(copy.target for copy in node.branch))
            kind, what = (
                FaultKind.WRONG_RULE,
                "may send it to other edge ports" if hidden else "uses the right ports",
            )
        elif node.sender and not self._probe and self._silent(node, state):
            kind, what = (
                FaultKind.WRONG_RULE,
                f"passes it on unreported, as a rule of priority {tags.TOP} would",
            )
        else:
            return None
        if node.sender and kind is not FaultKind.WRONG_RULE:
            suspects.insert(0, node.sender)
        message = f"{visit.switch} {_RULES.get(matched, '')}{what}"
        return Deviation(
            *(visit.switch, visit.in_port, visit.header, kind, tuple(dict.fromkeys(suspects)), firm),
            *(state.rules, matched, bool(lacking), message),
        )

    def _silent(self, node: _Node, state: Expectation) -> bool:
        chosen, visit = self._sight.chosen, node.visit
        caught = chosen is not None and chosen.covers(Match(visit.header, PACKET_BITS))
        return caught and self._listened(visit.switch) and not (state.rules and tags.ties(state.rules[0]))

    def _rewritten(self, node: _Node, state: Expectation) -> list[str]:
        """The fields in which an arrival differs from each copy that its port should have."""
        for port, arrival in node.sure.items():
            copies = [copy for copy in node.branch if copy.port == port]
            if copies and not state.punted and not any(_fits(copy, arrival) for copy in copies):
                bits = (copies[0].header.value ^ arrival.header) & copies[0].header.mask & _COMPARED
                packet = Match.packet(arrival.header, bits)
                return [one.name for one in fields_of(packet.value, packet.mask) if one.bits & bits] or [
                    "header"
                ]
        return []

    # The paths, for a report

    def observed(self) -> tuple[TracedHop, ...]:
        """A hop for each link that it was seen to take. One that has no rules matched none of the model's."""
        hops = []
        for node in self._in_order():
            visit, state = node.visit, node.states[-1]
            wrong = self._matched(visit, state) in _WRONG
            exits = [
                copy.port for copy in node.branch if copy.target is None and not (wrong or visit.stopped)
            ]
            ports: list[int | None] = [*sorted({*node.sure, *node.shared, *exits})]
            rules = () if wrong else _rules(state)
            hops += [TracedHop(visit.switch, visit.in_port, port, rules) for port in ports or [None]]
        return tuple(hops[:_MOST_HOPS])

    def expected(self) -> tuple[TracedHop, ...]:
        """From where it was first seen. Of equal paths, it has the one that is nearest to the observed."""
        taken = {(node.visit.switch, node.visit.in_port): node.branch for node in self._nodes}
        waiting = [
            (node.visit.switch, node.visit.in_port, node.visit.header) for node in self._in_order()[:1]
        ]
        hops: list[TracedHop] = []
        for switch, in_port, header in waiting:
            state = self._model.at(switch, in_port, header)
            branch = taken.get((switch, in_port), ())
            branch = branch if branch in state.branches else next(iter(state.branches), ())
            ports: list[int | None] = [*dict.fromkeys(copy.port for copy in branch)]
            hops += [TracedHop(switch, in_port, port, _rules(state)) for port in ports or [None]]
            onward = (
                (copy.target.switch, copy.target.number, copy.header.value) for copy in branch if copy.target
            )
            waiting += [place for place in onward if place not in waiting and len(hops) < _MOST_HOPS]
        return tuple(hops)

    def _in_order(self) -> list[_Node]:
        nodes = {node.visit: node for node in self._nodes}
        reached = {visit for node in self._nodes for visit in node.sure.values()}
        starts = sorted(
            self._nodes, key=lambda node: (node.visit in reached, bool(self._sources(node.visit)))
        )
        order: list[_Node] = []
        for start in starts:
            waiting = [start]
            for node in waiting:
                if node not in order:
                    order.append(node)
                    waiting += [nodes[visit] for visit in node.sure.values() if visit in nodes]
        return order


_WRONG = (Matched.OTHER, Matched.UNMARKED)
_RULES = {
    Matched.OTHER: "matches it with another rule than the model's, or an outdated one, and ",
    Matched.UNMARKED: "lacks its rule, or has one that the controller didn't send, and ",
}


def _shows_rule(card: Card, rest: Sequence[tuple[int, int]], complete: bool) -> bool:
    """Whether a card agrees with the rules that are still to come."""
    if not rest:
        return card.kind is Kind.UNMARKED or not complete
    return card.kind is Kind.RULE and card.key in (0, rest[0][0]) and card.deed == rest[0][1]


def _fits(copy: Copy, arrival: Visit) -> bool:
    return not arrival.exact or not (copy.header.value ^ arrival.header) & copy.header.mask & _COMPARED


def _rules(state: Expectation) -> tuple[Rule, ...]:
    changes = records.unpack(b"".join(state.rules), str)
    return tuple(change.rule for change in changes if isinstance(change, FlowMod))


def _ports(ports: set[int]) -> str:
    names = ", ".join(map(port_name, sorted(ports)))
    return f"port{'s' * (len(ports) > 1)} {names}" if ports else "no other switch"


def _choices(state: Expectation) -> str:
    choices = dict.fromkeys(
        _ports({copy.port for copy in branch}) if branch else "a drop" for branch in state.branches
    )
    return " or ".join(sorted(choices))
