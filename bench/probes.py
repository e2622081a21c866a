"""PAZZ's benchmark: how soon probes find and locate rules that are hidden in real Open vSwitch."""

import gzip
import math
import random
import re
import struct
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from ipaddress import IPv4Address, IPv4Network
from statistics import median
from typing import Any

from bench.common import SEED, BenchError, Settings
from bench.probe_networks import SEEDED, SMALLER, Campus, Hidden, Where, fat_tree, grid
from bench.proxy_peers import Peers
from bench.proxy_routes import Prefix, Routing, message
from bench.proxy_ways import Middle, Way, laboratory, start
from bench.results import Cell, Table, Target
from veriproxy import Match, Port, Topology
from veriproxy.lab.ovs import OpenVSwitch

RATE = 1000  # probes a second
HALF, ALL = 10, 80  # seconds within which they must be located
NETWORKS: dict[str, tuple[Callable[[], Topology], int]] = {
    "grid of 4": (lambda: grid(2), 5_000),
    "grid of 9": (lambda: grid(3), 27_000),
    "grid of 16": (lambda: grid(4), 60_000),
    "fat-tree": (fat_tree, 100_000),
}
_TRAFFIC = 100  # packets a second, each of which sends postcards
_BUSY = 0.1  # the share of the subnets that it goes to
_TRAFFIC_PORT = 5001
_LEAST_SUBNETS = 800  # that leave room for the hidden rules
_FEW_SUBNETS, _TRIALS, _SIXTEENTH = 25, 10, 10  # the last is seconds
_STEP = 0.1  # seconds
_TAP = 99  # a port whose frames are kept
_RANDOM_SOURCE = bytes.fromhex("020000000099")
_DROP_ALL = message(14, 0, struct.pack("!24x3I4xHH4x", *[0xFFFFFFFF] * 3, 1, 4))
_COLUMNS = (
    *("Network", "Rules", "Located", "Found: half s", "Found: all s", "Located: half s", "Located: all s"),
    *("Type-p s", "Type-a s", "False", "Smallest", "Random: found", "Random: half s", "Random: smallest"),
    *("Probes a second", "Proxy CPU %"),
)


@dataclass(slots=True)
class Hunt:
    """The seconds from hiding each rule until it was reported."""

    hidden_at: dict[Hidden, float]
    found: dict[Hidden, float] = field(default_factory=dict)  # by any fault that names its switch
    located: dict[Hidden, float] = field(default_factory=dict)  # by one with that switch alone, and its match
    false: set[int] = field(default_factory=set)  # the ids of the faults that no hidden rule explains

    def take(self, event: dict[str, Any], now: float) -> None:
        if event["event"] != "fault":
            return
        target = IPv4Address(Match.parse(event["example"]).get("nw_dst")[0])
        causes = [
            one for one in self.hidden_at if one.switch in event["switches"] and target in one.addresses
        ]
        if not causes:
            self.false.add(event["id"])
            print(f"no hidden rule explains this fault: {event}", file=sys.stderr)
        for one in causes:
            self.found.setdefault(one, now - self.hidden_at[one])
            if event["switches"] == [one.switch] and event["packets"] == [{"match": one.match, "except": []}]:
                self.located.setdefault(one, now - self.hidden_at[one])


@laboratory()
def probes(settings: Settings) -> Table:
    """PAZZ's benchmark: the time to find and locate hidden rules."""
    window, count = settings.scaled(ALL), sum(map(len, SEEDED.values()))
    table = Table(
        f"{count} hidden rules and {RATE:,} probes a second. Each type has its longest time to locate. "
        f"Smallest is the longest prefix found within {window} s, of these and of smaller rules.",
        _COLUMNS,
    )
    for name in list(NETWORKS)[: settings.scaled(len(NETWORKS))]:
        _measure(name, window, settings, table)
    if trials := settings.scaled(_TRIALS, least=0):
        seconds = max(_sixteenths(trials, settings))
        name = f"Probes alone: most seconds to locate a sixteenth of a rule, in {trials} trials"
        table.targets.append(Target(name, seconds, _SIXTEENTH, whole=settings.scale == 1))
    return table


@contextmanager
def _network(
    routing: Routing, prefixes: list[Prefix], settings: Settings, postcards: str
) -> Iterator[tuple[OpenVSwitch, Peers, Middle]]:
    topology, audit = routing.topology, {"tables": "off", "probes": RATE, "postcards": postcards}
    with OpenVSwitch() as ovs, Peers() as peers:
        _build(ovs, topology)
        proxy = start(Way.PROXY, ovs.workspace, peers.port, topology, settings, audit=audit)
        _connect(ovs, topology, proxy.port)
        peers.greet(len(topology.switches))
        peers.deliver(dict.fromkeys(peers.sessions, _DROP_ALL))
        peers.deliver(routing.adds(prefixes))
        time.sleep(2 * proxy.settle)
        yield ovs, peers, proxy


def _sixteenths(trials: int, settings: Settings) -> Iterator[float]:
    """One after another, each in a route of its own and with that route's port."""
    chance = random.Random(SEED)
    routing = Routing(grid(2))
    prefixes = routing.prefixes(_FEW_SUBNETS)
    with _network(routing, prefixes, settings, "off") as (ovs, _, proxy):
        for prefix in prefixes[:trials]:
            part = chance.choice(list(IPv4Network((prefix.address, prefix.length)).subnets(4)))
            hidden = Hidden(Where.ROUTED, prefix.home.switch, part, f"output:{prefix.home.number}")
            hunt = Hunt(_add_flows(ovs, [hidden]))
            while not hunt.located:
                if time.monotonic() > hunt.hidden_at[hidden] + ALL:
                    raise BenchError(f"{hidden.match} on {hidden.switch} was not located in {ALL} s")
                time.sleep(_STEP / 2)
                for event in proxy.events():
                    hunt.take(event, time.monotonic())
            yield hunt.located[hidden]


def _measure(name: str, window: int, settings: Settings, table: Table) -> None:
    topology, chance = NETWORKS[name][0](), random.Random(f"{SEED} {name}")
    size = len(topology.switches)
    campus = Campus(topology, settings.scaled(NETWORKS[name][1] // size - 1, _LEAST_SUBNETS), chance)
    seeded, smaller = list(campus.hide(SEEDED)), list(campus.hide(SMALLER))
    del smaller[settings.scaled(len(smaller)) :]
    traffic = f"udp,tp_dst={_TRAFFIC_PORT}"
    with _network(campus.routing, campus.prefixes, settings, traffic) as (ovs, peers, proxy):
        began, used, sent = time.monotonic(), proxy.cpu_seconds(), _probes_sent(proxy)
        hunt = _hunt(ovs, proxy, campus, seeded, smaller, window, chance)
        elapsed = time.monotonic() - began
        rate, load = (_probes_sent(proxy) - sent) / elapsed, 100 * (proxy.cpu_seconds() - used) / elapsed
        at_random = _probe_at_random(ovs, peers, campus, seeded + smaller, window, chance)
    found, located = _times(hunt.found, seeded), _times(hunt.located, seeded)
    by_type = [
        _times(hunt.located, (one for one in seeded if (one.where is Where.ROUTED) == p)) for p in (1, 0)
    ]
    table.rows.append(
        (
            *(name, size * (len(campus.prefixes) + 1), sum(map(math.isfinite, located))),
            *map(_cell, (median(found), max(found), median(located), max(located), *map(max, by_type))),
            *(len(hunt.false), _smallest(hunt.found, window), sum(one in at_random for one in seeded)),
            *(_cell(median(_times(at_random, seeded))), _smallest(at_random, window), rate, load),
        )
    )
    whole = settings.scale == 1
    table.targets.extend(
        [
            Target(
                f"Probes, {name}: hidden rules located",
                len(hunt.located.keys() & seeded),
                len(seeded),
                True,
                whole,
            ),
            Target(f"Probes, {name}: seconds to locate half", _cell(median(located)), HALF, whole=whole),
            Target(f"Probes, {name}: seconds to locate all", _cell(max(located)), ALL, whole=whole),
            Target(f"Probes, {name}: false faults", len(hunt.false), 0, whole=whole),
        ]
    )


def _probes_sent(proxy: Middle) -> float:
    text = proxy.get("metrics")
    found = re.search(
        rb"^veriproxy_\w*probes_total (\S+)", gzip.decompress(text) if text[0] == 0x1F else text, re.M
    )
    if not found:
        raise BenchError("the proxy's metrics have no count of probes")
    return float(found[1])


def _times(seconds: dict[Hidden, float], hidden: Iterable[Hidden]) -> list[float]:
    return [seconds.get(one, math.inf) for one in hidden]


def _cell(seconds: float) -> float | None:
    return seconds if math.isfinite(seconds) else None


def _smallest(found: dict[Hidden, float], window: int) -> Cell:
    lengths = [one.addresses.prefixlen for one, seconds in found.items() if seconds <= window]
    return f"/{max(lengths)}" if lengths else None


def _build(ovs: OpenVSwitch, topology: Topology) -> None:
    for name, number in topology.switches.items():
        ovs.add_bridge(
            name, number, ports=[host.at.number for host in topology.hosts if host.at.switch == name]
        )
        ovs.add_port(name, _TAP, capture=True)
    for link in topology.links:
        if link.source < link.target:
            ovs.link(link.source, link.target, patch=True)


def _connect(ovs: OpenVSwitch, topology: Topology, port: int) -> None:
    """The controller answers no echo while the rules are hunted."""
    words: list[str] = []
    for name in topology.switches:
        words += ("--", f"--id=@{name}", "create", "Controller", f'target="tcp:127.0.0.1:{port}"')
        words += (
            "max_backoff=1000",
            "inactivity_probe=0",
            "--",
            "set",
            "Bridge",
            name,
            f"controller=@{name}",
        )
    ovs.vsctl(*words)


def _add_flows(ovs: OpenVSwitch, hidden: Sequence[Hidden], actions: str | None = None) -> dict[Hidden, float]:
    """Behind the proxy's back. Returns the time just before each."""
    times: dict[Hidden, float] = {}
    for switch in dict.fromkeys(one.switch for one in hidden):
        own = [one for one in hidden if one.switch == switch]
        times |= dict.fromkeys(own, time.monotonic())
        ovs.ofctl("add-flows", switch, "-", stdin="".join(f"{one.flow(actions)}\n" for one in own))
    return times


def _hunt(
    ovs: OpenVSwitch,
    proxy: Middle,
    campus: Campus,
    seeded: list[Hidden],
    smaller: list[Hidden],
    window: int,
    chance: random.Random,
) -> Hunt:
    """Sends traffic and reads events for `window` seconds, and for longer while a seeded rule is at large."""
    if early := [event for event in proxy.events() if event["event"] == "fault"]:
        raise BenchError(f"a healthy network has a fault: {early[0]['message']}")
    busy, hosts = campus.prefixes[: round(len(campus.prefixes) * _BUSY)], campus.routing.topology.hosts
    began, hunt, read = time.monotonic(), Hunt(_add_flows(ovs, seeded)), 0
    while (elapsed := time.monotonic() - began) < window or (
        elapsed < 2 * ALL and seeded - hunt.located.keys()
    ):
        if elapsed >= window * HALF / ALL and smaller[0] not in hunt.hidden_at:
            hunt.hidden_at |= _add_flows(ovs, smaller)
        targets = (
            one.address | chance.getrandbits(32 - one.length)
            for one in chance.choices(busy, k=round(_TRAFFIC * _STEP))
        )
        frames = (_udp(bytes(6), chance.getrandbits(32), target, _TRAFFIC_PORT).hex() for target in targets)
        ovs.appctl("netdev-dummy/receive", str(chance.choice(hosts).at).replace(":", "-"), *frames)
        time.sleep(_STEP - elapsed % _STEP)
        events = proxy.events()
        for event in events[read:]:
            hunt.take(event, time.monotonic())
        read = len(events)
    return hunt


def _probe_at_random(
    ovs: OpenVSwitch, peers: Peers, campus: Campus, hidden: list[Hidden], window: int, chance: random.Random
) -> dict[Hidden, float]:
    """As many packets as there were probes, to random addresses from random ports, as fast as they will go.

    The hidden rules now send to a tap. One counts as found at its first packet's place in the sequence.
    """
    _add_flows(ovs, hidden, f"output:{_TAP}")
    ports, ids = campus.routing.ports(), list(campus.routing.ids.values())
    for second in range(window):
        streams = defaultdict(list)
        for serial in range(second * RATE, (second + 1) * RATE):
            switch = chance.choice(ids)
            to_table = struct.pack(
                "!IIH6xHHI8x", 0xFFFFFFFF, chance.choice(ports[switch]), 16, 0, 16, 0xFFFFFFF9
            )
            streams[switch].append(
                message(13, 0, to_table + _udp(_RANDOM_SOURCE, serial, chance.getrandbits(32), 9))
            )
        peers.deliver({switch: b"".join(stream) for switch, stream in streams.items()})
    found: dict[Hidden, float] = {}
    for name in campus.routing.ids:
        for frame in ovs.captured(Port(name, _TAP)):
            seconds, target = int.from_bytes(frame[26:30]) / RATE, IPv4Address(frame[30:34])
            for one in hidden:
                if frame[6:12] == _RANDOM_SOURCE and one.switch == name and target in one.addresses:
                    found[one] = min(seconds, found.get(one, math.inf))
    return found


def _udp(mac: bytes, source: int, target: int, port: int) -> bytes:
    ip = struct.pack("!BxH4xBB2xII", 0x45, 46, 64, 17, source, target)
    return b"\2\0\0\0\0\1" + mac + b"\x08\0" + ip + struct.pack("!HHH20x", port, port, 26)
