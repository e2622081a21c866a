"""Finds the packets and the statistics that take each path of the handlers, from one state of the app."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from ipaddress import ip_address
from os.path import basename
from traceback import extract_tb
from typing import TYPE_CHECKING, Any

from veriproxy.explore.concolic import arrival, frames, rules, terms
from veriproxy.explore.concolic.counters import Counters
from veriproxy.explore.concolic.frames import Layout, Station
from veriproxy.explore.concolic.instrument import Instrumented, installed_apps
from veriproxy.explore.concolic.paths import Paths
from veriproxy.explore.concolic.solver import Solver, Space
from veriproxy.explore.concolic.terms import Term, Values
from veriproxy.explore.concolic.trail import OUTSIDE, Trail
from veriproxy.explore.concolic.values import Symbolic, plain
from veriproxy.model.match import Match
from veriproxy.model.topology import Host, Port, Topology

if TYPE_CHECKING:
    from veriproxy.explore.world import Probe

Sequel = tuple[Any, ...]  # an input of the app that follows the symbolic one; () for none

MAX_SEQUELS = 32
_RULES_NOTE = (
    "one discovered packet stands for all that take the same branches and, before any rewrite, match the "
    "same of the rules sent so far"
)
_STORED_NOTE = (
    "the app stores values from discovered inputs; tests of them were followed into its next input or "
    "timer, and no further"
)
_ARRIVAL = frozenset(variable.name for variable in arrival.VARIABLES)
_EVERYONE = Station(frames.BROADCAST, (1 << 32) - 1, 0xFF02 << 112 | 1)


@dataclass(frozen=True, slots=True)
class Discovered:
    inputs: tuple[bytes, ...]
    gaps: tuple[str, ...]  # the reasons why some paths may have no input


class Concolic:
    """The explorer's source of inputs, for one loaded app. The caller keeps each state's results."""

    def __init__(self) -> None:
        self.gaps: list[str] = []
        self.notes: list[str] = []  # what even a search without gaps leaves out
        self.matches: list[Match] = []  # that tell packets apart, as the app's rules do
        self._solver = Solver()
        self._conditions = cache(rules.condition)
        self._code: Instrumented | None = None
        self._senders: dict[tuple[Host, bool], tuple[Layout, dict[Port, Space]]] = {}
        self._replies: dict[bytes, Counters] = {}

    def packets(self, probe: "Probe", host: Host) -> Discovered:
        """Frames for the host to send. They cover the handlers' paths at each switch that they may reach."""
        sender = (host, probe.scenario.spoof)
        if sender not in self._senders:
            self._senders[sender] = _spaces(probe.topology, *sender)
        layout, spaces = self._senders[sender]
        matches = list(
            dict.fromkeys(self._conditions(layout, match) for match in (*self.matches, *probe.matches))
        )
        found: dict[bytes, Values] = {}
        gaps = []
        for port, space in spaces.items():
            unmet: dict[Term, None] = {}
            run = partial(self._run_packet, probe, layout, port.switch, matches, unmet)
            known = [{**values, arrival.IN_PORT.name: port.number} for values in found.values()]
            later = partial(map, partial(_as_packet_in, probe, layout, port.switch))
            paths = self._paths(space, run, known, later)
            if new := [condition for condition in unmet if condition not in matches]:
                matches += new
                paths = self._paths(space, run, [*known, *paths.inputs], later)
            for values in paths.inputs:
                found.setdefault(layout.frame(values), values)
            gaps += paths.gaps
        for ping in next(iter(spaces.values())).usual[
            :-1
        ]:  # one path may do for one host and not for another
            found.setdefault(layout.frame(ping), ping)
        self._note(_RULES_NOTE)
        return self._result(found, gaps)

    def statistics(self, probe: "Probe", switch: str, reply: bytes) -> Discovered:
        """Replies like the switch's own, but for their counters."""
        if reply not in self._replies:
            self._replies[reply] = Counters(reply)
        counters = self._replies[reply]
        if not counters.space.variables:
            return Discovered((), ())

        def run(values: Values, then: Sequel) -> Trail:
            return self._run(probe, switch, counters.reply(values), values, then, counters.make_symbolic)

        paths = self._paths(counters.space, run, (), lambda _: [("message", switch, reply), *_pings(probe)])
        # A handler that tests no counter may be storing them for code that runs much later.
        inputs = paths.inputs if len(paths.inputs) > 1 else [counters.heavy()]
        return self._result((other for other in map(counters.reply, inputs) if other != reply), paths.gaps)

    def _paths(
        self,
        space: Space,
        run: Callable[[Values, Sequel], Trail],
        known: Sequence[Values],
        later: Callable[[list[Values]], Iterable[Sequel]],
    ) -> Paths:
        """Where the handler stores a value, they go on through the timers, and the messages of `later`."""
        stored: set[str] = set()
        sequels: list[Sequel] = []

        def follow(values: Values) -> Trail:
            trail = run(values, ())
            stored.update(trail.stored)
            for sequel in sequels[:MAX_SEQUELS] if trail.stored else ():
                trail.extend(run(values, sequel))
            return trail

        paths = Paths(space, self._solver, follow, known)
        if stored:
            self._note(_STORED_NOTE)
            sequels += dict.fromkeys([("timers",), *later(paths.inputs)])
            paths = Paths(space, self._solver, follow, [*known, *paths.inputs])
            if len(sequels) > MAX_SEQUELS:
                paths.gaps.append(f"values that the app stores were followed into only {MAX_SEQUELS} inputs")
        return paths

    def _note(self, note: str) -> None:
        self.notes = sorted({*self.notes, note})

    def _result(self, inputs: Iterable[bytes], gaps: list[str]) -> Discovered:
        self.gaps = list(dict.fromkeys([*self.gaps, *gaps]))
        return Discovered(tuple(dict.fromkeys(inputs)), tuple(dict.fromkeys(gaps)))

    def _run_packet(
        self,
        probe: "Probe",
        layout: Layout,
        switch: str,
        matches: list[Term],
        unmet: dict[Term, None],
        values: Values,
        then: Sequel,
    ) -> Trail:
        """It adds to `unmet` the conditions of the rules that the app now sends for other packets."""
        frame, (*_, wire) = layout.frame(values), _as_packet_in(probe, layout, switch, values)
        symbolic, real = (partial(fill, layout, frame) for fill in (arrival.make_symbolic, arrival.make_real))
        trail = self._run(probe, switch, wire, values, then, symbolic, real)
        if not then:
            for condition in matches:
                trail.decide(condition, "the app's rules")
            with trail.aside():
                sent = probe.matches_in((name, plain(message)) for name, message in trail.sent)
            conditions = (self._conditions(layout, match) for match in sent)
            unmet |= {one: None for one in conditions if one.inputs and not trail.value_of(one)}
        return trail

    def _run(
        self,
        probe: "Probe",
        switch: str,
        wire: bytes,
        values: Values,
        then: Sequel,
        symbolic: Callable[[Trail, Any], None],
        real: Callable[[Trail, Any], None] = lambda trail, message: None,
    ) -> Trail:
        """`symbolic` and `real` put the same input in the parsed message, with and without stand-ins."""
        files = frozenset(map(str, probe.files))
        if self._code is None or not files <= self._code.files:  # a handler may import a module late
            self._code = Instrumented(files | installed_apps())
        code = self._code

        def attempt(prepare: Callable[[Trail, Any], None]) -> tuple[Trail, list[BaseException]]:
            trail = Trail(values, code.files)

            def edit(message: Any) -> None:
                code.hooks.trail = trail  # not before: restoring the state may run the app's code too
                prepare(trail, message)

            with code.in_force():
                trial = probe.run(switch, wire, edit, then)
            trail.sent = trial.sent
            return trail, list(trial.errors)

        trail, errors = attempt(symbolic)
        if not then:
            terms_kept = (term for symbol in probe.stored(Symbolic) for term in symbol.terms)
            names = frozenset().union(*(term.inputs for term in terms_kept))
            trail.stored = names.intersection(values) - _ARRIVAL
        if errors or trail.caught:  # which may be a library's, that can't take a stand-in
            control, expected = attempt(real)
            if ([*map(type, errors)], trail.caught) != ([*map(type, expected)], control.caught):
                place = trail.caught[-1] if trail.caught else _place_of(errors, code.files)
                trail.gaps.append(f"{place}: a library failed on a symbolic value")
        return trail


def _as_packet_in(probe: "Probe", layout: Layout, switch: str, values: Values) -> Sequel:
    port = Port(switch, values[arrival.IN_PORT.name])
    return "message", switch, probe.packet_in(port, layout.frame(values))


def _pings(probe: "Probe") -> Iterator[Sequel]:
    """The packet-ins of a ping from each host to the next."""
    hosts, layout = probe.topology.hosts, Layout({})
    for host, other in zip(hosts, (*hosts[1:], *hosts[:1]), strict=True):
        frame = layout.frame(frames.usual_packet(_station(host), _station(other)))
        yield "message", host.at.switch, probe.packet_in(host.at, frame)


def _place_of(errors: list[BaseException], files: frozenset[str]) -> str:
    lines = [line for error in errors for line in extract_tb(error.__traceback__) if line.filename in files]
    return f"{basename(lines[-1].filename)}:{lines[-1].lineno}" if lines else OUTSIDE


def _station(host: Host) -> Station:
    mac, ip = int((host.mac or "0").replace(":", ""), 16), ip_address(host.ip or 0)
    link_local = 0xFE80 << 112 | (mac >> 24 ^ 0x020000) << 40 | 0xFFFE << 24 | mac & 0xFFFFFF
    return Station(mac, int(ip), link_local) if ip.version == 4 else Station(mac, 0, int(ip))


def _spaces(topology: Topology, host: Host, spoof: bool) -> tuple[Layout, dict[Port, Space]]:
    """For each switch, from the host's own on: its likeliest port, and the packet-ins that it may send."""
    receivers = [_station(other) for other in topology.hosts if other.name != host.name]
    usual = [frames.usual_packet(_station(host), receiver) for receiver in (*receivers, _EVERYONE)]
    if host.vlan is not None:
        usual = [packet | {"vlan": 1, "vlan_vid": host.vlan} for packet in usual]
    layout = Layout({} if spoof else {name: usual[0][name] for name in frames.SOURCES})
    ports: dict[str, list[int]] = {}
    for port in (host.at, *sorted(link.target for link in topology.links)):
        ports.setdefault(port.switch, []).append(port.number)
    spaces = {}
    for switch, numbers in ports.items():
        how = {variable.name: 0 for variable in arrival.VARIABLES} | {arrival.IN_PORT.name: numbers[0]}
        spaces[Port(switch, numbers[0])] = Space(
            (*layout.variables, *arrival.VARIABLES),
            tuple(packet | how for packet in usual),
            frames.SECOND_BEST,
            (*layout.limits, terms.one_of(arrival.IN_PORT, numbers)),
        )
    return layout, spaces
