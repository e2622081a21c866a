"""Finds the packets and the statistics that take each path of the handlers, from one state of the app."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from ipaddress import ip_address
from os.path import basename
from traceback import extract_tb
from typing import TYPE_CHECKING, Any

from veriproxy.explore.concolic import arrival, frames, terms
from veriproxy.explore.concolic.counters import Counters
from veriproxy.explore.concolic.frames import Layout, Station
from veriproxy.explore.concolic.instrument import Instrumented, installed_apps
from veriproxy.explore.concolic.paths import Paths
from veriproxy.explore.concolic.solver import Solver, Space
from veriproxy.explore.concolic.terms import Values
from veriproxy.explore.concolic.trail import OUTSIDE, Trail
from veriproxy.model.topology import Host, Port, Topology

if TYPE_CHECKING:
    from veriproxy.explore.world import Probe

_NOTE = (
    "discovered inputs take each path of the handler that gets them, but not of code that reads them later"
)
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
        self._solver = Solver()
        self._code: Instrumented | None = None
        self._senders: dict[tuple[Host, bool], tuple[Layout, dict[Port, Space]]] = {}
        self._replies: dict[bytes, Counters] = {}

    def packets(self, probe: "Probe", host: Host) -> Discovered:
        """Frames for the host to send. They cover the handlers' paths at each switch that they may reach."""
        sender = (host, probe.scenario.spoof)
        if sender not in self._senders:
            self._senders[sender] = _spaces(probe.topology, *sender)
        layout, spaces = self._senders[sender]
        found: dict[bytes, Values] = {}
        gaps = []
        for port, space in spaces.items():
            run = partial(self._run_packet, probe, layout, port.switch)
            known = [{**values, arrival.IN_PORT.name: port.number} for values in found.values()]
            paths = Paths(space, self._solver, run, known)
            for values in paths.inputs:
                found.setdefault(layout.frame(values), values)
            gaps += paths.gaps
        return self._result(found, gaps)

    def statistics(self, probe: "Probe", switch: str, reply: bytes) -> Discovered:
        """Replies like the switch's own, but for their counters."""
        if reply not in self._replies:
            self._replies[reply] = Counters(reply)
        counters = self._replies[reply]
        if not counters.space.variables:
            return Discovered((), ())

        def run(values: Values) -> Trail:
            return self._run(probe, switch, counters.reply(values), values, counters.make_symbolic)

        paths = Paths(counters.space, self._solver, run)
        # A handler that tests no counter may be storing them for later code, which sees only real values.
        inputs = paths.inputs if len(paths.inputs) > 1 else [counters.heavy()]
        return self._result((other for other in map(counters.reply, inputs) if other != reply), paths.gaps)

    def _result(self, inputs: Iterable[bytes], gaps: list[str]) -> Discovered:
        self.notes = [_NOTE]
        self.gaps = list(dict.fromkeys([*self.gaps, *gaps]))
        return Discovered(tuple(dict.fromkeys(inputs)), tuple(dict.fromkeys(gaps)))

    def _run_packet(self, probe: "Probe", layout: Layout, switch: str, values: Values) -> Trail:
        frame = layout.frame(values)
        wire = probe.packet_in(Port(switch, values[arrival.IN_PORT.name]), frame)
        symbolic, real = (partial(fill, layout, frame) for fill in (arrival.make_symbolic, arrival.make_real))
        return self._run(probe, switch, wire, values, symbolic, real)

    def _run(
        self,
        probe: "Probe",
        switch: str,
        wire: bytes,
        values: Values,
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
                return trail, list(probe.run(switch, wire, edit).errors)

        trail, errors = attempt(symbolic)
        if errors or trail.caught:  # which may be a library's, that can't take a stand-in
            control, expected = attempt(real)
            if ([*map(type, errors)], trail.caught) != ([*map(type, expected)], control.caught):
                place = trail.caught[-1] if trail.caught else _place_of(errors, code.files)
                trail.gaps.append(f"{place}: a library failed on a symbolic value")
        return trail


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
