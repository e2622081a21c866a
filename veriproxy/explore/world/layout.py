"""Checks a scenario against a topology, and fills in what the two leave out."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from ipaddress import IPv4Address
from itertools import count

from veriproxy.errors import InputError, suggest
from veriproxy.explore.world import scenario as steps
from veriproxy.explore.world.packets import CONTROLLER
from veriproxy.explore.world.scenario import MOST_PACKETS, MOST_STEPS, Expiry, Scenario, ScenarioStep
from veriproxy.formats.ports import port_number, split_port
from veriproxy.formats.text import excerpt
from veriproxy.model.match import Match
from veriproxy.model.topology import Port, PortFlag, Topology

NETWORK = "network"
Place = Callable[[list[str | int]], str]

_RANGES = {"timers": 1000, "warmup": 3600, "buffers": 1 << 16, "lose": 100, "duplicate": 100, "reorder": 100}
_WORDS = {"expiry": tuple(Expiry), "openflow": (None, "1.0", "1.3"), "statistics": ("discovered", "real")}


def _spelt(keys: list[str | int]) -> str:
    return "scenario" + "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in keys)


class Layout:
    """The network as it starts. `place` names a key of the scenario, for errors."""

    def __init__(self, topology: Topology, scenario: Scenario, place: Place = _spelt) -> None:
        self.topology = _completed(topology)
        self._place = place
        self.hosts = {host.name: host for host in self.topology.hosts}
        self.peers: dict[Port, list[Port]] = {}
        for link in self.topology.links:
            self.peers.setdefault(link.source, []).append(link.target)
        self.ips = {name: _address(host.ip or "", f"{name}'s address ") for name, host in self.hosts.items()}
        self._check_bounds(scenario)
        resolved = []
        for index, step in enumerate(scenario.steps):
            with self._at("steps", index):
                resolved.append(self._step(step))
        self.scenario = replace(scenario, steps=tuple(resolved), expiry=Expiry(scenario.expiry))
        self.macs = {name: int((host.mac or "").replace(":", ""), 16) for name, host in self.hosts.items()}

        self.aliases: dict[str, list[int]] = {}
        for name, addresses in scenario.aliases.items():
            with self._at("aliases", name):
                self.aliases[self._host(name)] = [_address(text) for text in addresses]
        self.phases = [
            sum(isinstance(one, steps.Wait) for one in resolved[:at]) for at in range(len(resolved))
        ]
        # Each port's flags. One that a host will be plugged into has no carrier yet.
        self.ports = {
            one.to: PortFlag.PRESENT | PortFlag.LINK_DOWN * one.carrier
            for one in resolved
            if isinstance(one, steps.Move) and isinstance(one.to, Port)
        }
        ends = [end for link in self.topology.links for end in (link.source, link.target)]
        self.ports |= dict.fromkeys([*ends, *(host.at for host in self.topology.hosts)], PortFlag.PRESENT)

    def address_of(self, target: str) -> int:
        return self.ips[target] if target in self.ips else _address(target)

    def far_ends(self, port: Port) -> list[Port]:
        """The ports that a link joins to this one, in either direction."""
        sources = [source for source, targets in self.peers.items() if port in targets]
        return sorted({*self.peers.get(port, ()), *sources})

    @contextmanager
    def _at(self, *keys: str | int) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise error.at(self._place(list(keys))) from None

    def _check_bounds(self, scenario: Scenario) -> None:
        for key, most in _RANGES.items():
            with self._at(key):
                _within(getattr(scenario, key), 0, most, "it")
        for key, words in _WORDS.items():
            if getattr(scenario, key) not in words:
                named = " or ".join(word for word in words if word)
                raise InputError(
                    f"expected {named}, not {excerpt(str(getattr(scenario, key)))}", self._place([key])
                )
        with self._at("burst"):
            _within(1 if scenario.burst is None else scenario.burst, 1, MOST_PACKETS, "it")
        with self._at("steps"):
            _within(len(scenario.steps), 0, MOST_STEPS, "their number")

    def _step(self, step: ScenarioStep) -> ScenarioStep:
        if not isinstance(step, ScenarioStep):
            raise InputError(f"expected a step such as Ping(...), not {excerpt(repr(step))}")
        if isinstance(step, steps.HostStep):
            self._host(step.host)
        if isinstance(step, steps.Ping | steps.Send | steps.Discover):
            _within(step.count, 1, MOST_PACKETS, "count")
        if isinstance(step, steps.Ping | steps.Connect):
            if step.to not in self.hosts and not step.to[:1].isdigit():
                self._host(step.to)
            if step.to == step.host:
                raise InputError(f"{step.host} would send to itself")
            self.address_of(step.to)
        match step:
            case steps.Connect():
                _within(step.port, 0, 0xFFFF, "port")
                _within(step.source_port or 0, 0, 0xFFFF, "source_port")
                _within(step.data, 0, MOST_PACKETS, "data")
            case steps.Send(packet=str(text)):
                Match.parse(text)
            case steps.Send(packet=frame):
                _within(len(frame), 14, 9000, "the frame's length")
            case steps.Move():
                if self.far_ends(port := self._port(step.to)):
                    raise InputError(
                        f"{port} is linked to {self.far_ends(port)[0]}, and a host needs an edge port"
                    )
                return replace(step, to=port)
            case steps.Fail() | steps.Restore():
                if not self.far_ends(port := self._port(step.port)):
                    raise InputError(f"no link ends at {port}")
                return replace(step, port=port)
            case steps.Wait(expire) if expire not in (None, "hard", "all"):
                raise InputError(f"a wait can expire hard or all timeouts, not {excerpt(str(expire))}")
        return step

    def _host(self, name: str) -> str:
        if name not in self.hosts:
            raise InputError(f"no host is named {excerpt(name)}{suggest(name, self.hosts)}")
        return name

    def _port(self, port: Port | str) -> Port:
        switch, text = split_port(str(port))
        if switch not in self.topology.switches:
            raise InputError(f"no switch is named {excerpt(switch)}{suggest(switch, self.topology.switches)}")
        if (number := port_number(text)) is None:
            raise InputError(f"{excerpt(text)} is not a port number")
        return Port(switch, number)


def _within(value: float, least: int, most: int, name: str) -> None:
    if not least <= value <= most:
        raise InputError(f"{name} must be from {least} to {most:,}, not {value}")


def _address(text: str, whose: str = "") -> int:
    try:
        return int(IPv4Address(text))
    except ValueError:
        raise InputError(f"the explorer's hosts speak IPv4, and {whose}{excerpt(text)} is not IPv4") from None


def _completed(topology: Topology) -> Topology:
    """Numbers the switches and the hosts as Mininet would, where the configuration doesn't."""
    ends = [end for link in topology.links for end in (link.source, link.target)]
    named = [port.switch for port in (*ends, *(host.at for host in topology.hosts))]
    switches = {name: topology.switches.get(name) for name in (*topology.switches, *named)}
    if not switches:
        raise InputError("there is nothing to explore: the configuration names no switches, links or hosts")
    for name in (CONTROLLER, NETWORK):
        if name in switches or any(host.name == name for host in topology.hosts):
            raise InputError(f'the explorer keeps the name "{name}" for itself, so give that node another')
    ids = (number for number in count(1) if number not in switches.values())
    macs = (":".join(f"{byte:02x}" for byte in number.to_bytes(6)) for number in count(1))
    ips = (str(IPv4Address("10.0.0.0") + number) for number in count(1))
    taken = {address for host in topology.hosts for address in (host.mac, host.ip)}
    hosts = []
    for host in topology.hosts:
        mac, ip = (next(one for one in supply if one not in taken) for supply in (macs, ips))
        hosts.append(replace(host, mac=host.mac or mac, ip=host.ip or ip))
    numbered = {name: next(ids) if number is None else number for name, number in switches.items()}
    return replace(topology, switches=numbered, hosts=tuple(hosts))
