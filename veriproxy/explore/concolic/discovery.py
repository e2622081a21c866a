"""Finds the packets and the statistics that take each path of the handlers, from one state of the app."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from ipaddress import ip_address
from os.path import basename
from traceback import extract_tb
from typing import TYPE_CHECKING, Any

from veriproxy.explore.concolic import frames, terms
from veriproxy.explore.concolic.counters import Counters
from veriproxy.explore.concolic.frames import Layout, Station
from veriproxy.explore.concolic.instrument import Instrumented
from veriproxy.explore.concolic.numbers import integer
from veriproxy.explore.concolic.packets import Frame
from veriproxy.explore.concolic.paths import Paths
from veriproxy.explore.concolic.solver import Solver, Space
from veriproxy.explore.concolic.terms import Values
from veriproxy.explore.concolic.trail import Trail
from veriproxy.explore.concolic.values import plain
from veriproxy.model.topology import Host, Port, Topology

if TYPE_CHECKING:
    from veriproxy.explore.world import Probe

# How a packet reaches the controller is up to the rules, which aren't known here, so any way is tried.
_IN_PORT = terms.variable("in_port", 32)
_ARRIVAL = {
    "reason": terms.variable("reason", 1),  # no match, or an action
    "table_id": terms.variable("table_id", 8),
    "cookie": terms.variable("cookie", 64),
}
_BUFFERED = terms.variable("buffered", 1)
_NO_BUFFER = 0xFFFFFFFF
_EVERYONE = Station(frames.BROADCAST, (1 << 32) - 1, 0xFF02 << 112 | 1)


@dataclass(frozen=True, slots=True)
class Discovered:
    inputs: tuple[bytes, ...]
    gaps: tuple[str, ...]  # the reasons why some paths may have no input


class Concolic:
    """The explorer's source of inputs, for one loaded app. The caller keeps each state's results."""

    def __init__(self) -> None:
        self.gaps: list[str] = []
        self.runs = 0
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
            known = [{**values, _IN_PORT.name: port.number} for values in found.values()]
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
        return self._result(
            (other for other in map(counters.reply, paths.inputs) if other != reply), paths.gaps
        )

    def _result(self, inputs: Iterable[bytes], gaps: list[str]) -> Discovered:
        self.gaps = list(dict.fromkeys([*self.gaps, *gaps]))
        return Discovered(tuple(dict.fromkeys(inputs)), tuple(dict.fromkeys(gaps)))

    def _run_packet(self, probe: "Probe", layout: Layout, switch: str, values: Values) -> Trail:
        frame = layout.frame(values)

        def arrive(trail: Trail, message: Any, form: Callable[[Any], Any]) -> None:
            data = Frame(trail, layout, frame)
            message.data = form(data)
            message.total_len = form(data.length())
            message.msg_len = form(data.length() + (message.msg_len - len(frame)))
            message.buffer_id = form(integer(trail, terms.choose(_BUFFERED, 1, _NO_BUFFER)))
            for name, variable in _ARRIVAL.items():
                if hasattr(message, name):
                    setattr(message, name, form(integer(trail, variable)))
            in_port = form(integer(trail, _IN_PORT))
            if hasattr(message, "match"):
                message.match._fields2 = [
                    (k, in_port if k == "in_port" else v) for k, v in message.match.items()
                ]
            else:
                message.in_port = in_port

        wire = probe.packet_in(Port(switch, values[_IN_PORT.name]), frame)
        symbolic, real = partial(arrive, form=lambda value: value), partial(arrive, form=plain)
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
        if self._code is None or self._code.files != frozenset(map(str, probe.files)):
            self._code = Instrumented([*map(str, probe.files)])
        code = self._code

        def attempt(prepare: Callable[[Trail, Any], None]) -> tuple[Trail, list[BaseException]]:
            trail = Trail(values, code.files)

            def edit(message: Any) -> None:
                code.hooks.trail = trail  # not before: restoring the state may run the app's code too
                prepare(trail, message)

            with code.in_force():
                return trail, list(probe.run(switch, wire, edit).errors)

        self.runs += 1
        trail, errors = attempt(symbolic)
        if errors or trail.caught:  # which may be a library's, that can't take a stand-in
            control, expected = attempt(real)
            if ([*map(type, errors)], trail.caught) != ([*map(type, expected)], control.caught):
                place = trail.caught[-1] if trail.caught else _place_of(errors, code.files)
                trail.gaps.append(f"{place}: a library failed on a symbolic value")
        return trail


def _place_of(errors: list[BaseException], files: frozenset[str]) -> str:
    lines = [line for error in errors for line in extract_tb(error.__traceback__) if line.filename in files]
    return f"{basename(lines[-1].filename)}:{lines[-1].lineno}" if lines else "outside the app"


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
    arrival = (_BUFFERED, *_ARRIVAL.values())
    ports: dict[str, list[int]] = {}
    for port in (host.at, *sorted(link.target for link in topology.links)):
        ports.setdefault(port.switch, []).append(port.number)
    spaces = {}
    for switch, numbers in ports.items():
        how = {variable.name: 0 for variable in arrival} | {_IN_PORT.name: numbers[0]}
        spaces[Port(switch, numbers[0])] = Space(
            (*layout.variables, _IN_PORT, *arrival),
            tuple(packet | how for packet in usual),
            frames.SECOND_BEST,
            (*layout.limits, terms.one_of(_IN_PORT, numbers)),
        )
    return layout, spaces
