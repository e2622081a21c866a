"""The proxy in front of real Open vSwitch: how fast it takes in rules, and how fast TCP connections open."""

import re
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import pairwise
from statistics import median

from bench.common import ROOT, BenchError, Settings
from bench.proxy_bed import Bed
from bench.proxy_peers import Peers
from bench.proxy_routes import Routing, tree
from bench.proxy_ways import Middle, Way, datapath_ids, laboratory, ratio, start, take_turns
from bench.results import Table, Target
from veriproxy import Link, Port, Topology
from veriproxy.lab.netns import NamespaceHost, Namespaces
from veriproxy.lab.ovs import OpenVSwitch
from veriproxy.lab.waiting import free_ports, is_listening, wait_for

BRIDGES = 4  # of each way
PREFIXES = 5_000  # on each of them
CONNECTIONS = 20  # in one round of `tcp_setup`
_PAUSE = 0.02  # seconds after a connection, for its last packets


def _attach(ovs: OpenVSwitch, topology: Topology, middle: Middle) -> None:
    for name in topology.switches:
        ovs.set_controller(name, middle.port)
        # A way's controller answers nothing while another way is measured.
        ovs.vsctl("set", "Controller", name, "inactivity_probe=0")


def _rule_count(ovs: OpenVSwitch, topology: Topology) -> int:
    counts = "".join(ovs.ofctl("dump-aggregate", name) for name in topology.switches)
    return sum(map(int, re.findall(r"flow_count=(\d+)", counts)))


@laboratory()
def intake(settings: Settings) -> Table:
    """How fast Open vSwitch takes in rules through the proxy."""
    count, rounds, beds = settings.scaled(PREFIXES), 9 * settings.rounds, {}
    with ExitStack() as stack:
        ovs = stack.enter_context(OpenVSwitch())
        for place, way in enumerate(Way):
            routing, peers = Routing(tree(BRIDGES, 1 + place * BRIDGES, 2)), stack.enter_context(Peers())
            for name, number in routing.ids.items():
                ovs.add_bridge(name, number, ports=routing.ports()[number])
            middle = start(way, ovs.workspace, peers.port, routing.topology, settings)
            _attach(ovs, routing.topology, middle)
            peers.greet(BRIDGES)
            beds[way] = Bed(routing, peers, middle)

        def measure(way: Way) -> float:
            bed = beds[way]
            prefixes = bed.routing.prefixes(count)
            seconds = bed.peers.deliver(bed.routing.adds(prefixes))
            if (found := _rule_count(ovs, bed.routing.topology)) != count * BRIDGES:
                raise BenchError(f"Open vSwitch has {found:,} rules of {count * BRIDGES:,}")
            bed.prove_verified(prefixes[-1])
            bed.peers.deliver(bed.routing.deletes(prefixes))
            bed.middle.rest()
            time.sleep(0.3 * settings.scale)  # Open vSwitch frees the rules a little later
            return seconds

        times = take_turns(rounds, list(Way), measure)
    over = {way: ratio(times, way, Way.DIRECT) for way in Way}
    rules = count * BRIDGES
    return Table(
        f"{rules:,} rules into {BRIDGES} empty bridges, up to the barriers' replies. "
        f"Medians of {rounds} rounds.",
        ("Way", "Rules a second", "Slowest round", "Fastest round", "Time over direct"),
        [
            (way.value, *(round(rules / pick(times[way])) for pick in (median, max, min)), over[way])
            for way in Way
        ],
        [Target("Proxy: time of rule intake over direct", over[Way.PROXY], 1.1, whole=settings.scale == 1)],
    )


@contextmanager
def _inside(host: NamespaceHost) -> Iterator[None]:
    """Sockets that are made here stay in the host's namespace."""
    from pyroute2 import netns  # type: ignore[import-untyped]

    netns.pushns(host.namespace)
    try:
        yield
    finally:
        netns.popns()


@dataclass(frozen=True, slots=True)
class _Chain:
    """Bridges in a row, between a client and a server."""

    topology: Topology
    client: NamespaceHost
    server: socket.socket

    def connect(self) -> float:
        """The seconds from SYN to SYN-ACK. Both go to the controller at every bridge."""
        with _inside(self.client):
            link = socket.socket()
        with link:
            link.settimeout(30)
            began = time.perf_counter()
            link.connect(self.server.getsockname())
            seconds = time.perf_counter() - began
            self.server.accept()[0].close()
        time.sleep(_PAUSE)
        return seconds

    def ask_for_a_loop(self) -> None:
        with _inside(self.client), socket.socket(type=socket.SOCK_DGRAM) as link:
            link.sendto(b"loop", self.server.getsockname())


@contextmanager
def _chain(ovs: OpenVSwitch, lab: Namespaces, first_id: int, length: int) -> Iterator[_Chain]:
    switches: dict[str, int | None] = {
        f"vp-{number}": number for number in range(first_id, first_id + length)
    }
    cables = [(Port(one, 2), Port(other, 1)) for one, other in pairwise(switches)]
    topology = Topology(switches, tuple(Link(*ends) for cable in cables for ends in (cable, cable[::-1])))
    for name, number in datapath_ids(topology).items():
        ovs.add_bridge(name, number)
    for cable in cables:
        lab.link(*cable)
    client = lab.add_host(Port(cables[0][0].switch, 1), "10.0.0.1", "02:00:00:00:00:01")
    server = lab.add_host(Port(cables[-1][1].switch, 2), "10.0.0.2", "02:00:00:00:00:02")
    for host in (client, server):
        with _inside(host):  # the netdev datapath doesn't finish the checksums that a veth leaves undone
            (interface,) = (name for _, name in socket.if_nameindex() if name.startswith("vp"))
            subprocess.run(["ethtool", "-K", interface, "tx", "off"], check=True, capture_output=True)
    with _inside(server):
        listener = socket.create_server((server.ip, 0))
    with listener:
        listener.settimeout(30)
        yield _Chain(topology, client, listener)


@laboratory()
def tcp_setup(settings: Settings) -> Table:
    """TCP set-up under a reactive controller. Needs root."""
    Namespaces.check()
    count, rounds = settings.scaled(CONNECTIONS, least=2), 12 * settings.rounds
    length, (port,) = settings.scaled(BRIDGES, least=2), free_ports(1)
    times: dict[Way, list[float]] = {way: [] for way in Way}
    with ExitStack() as stack:
        ovs = stack.enter_context(OpenVSwitch("netdev"))
        environment = {"OSKEN_HUB_TYPE": "native", "PYTHONPATH": str(ROOT)}
        command = (sys.executable, "-m", "bench.proxy_app", str(port))
        controller = ovs.workspace.start("controller", *command, env=environment)
        lab, chains, middles = stack.enter_context(Namespaces(ovs)), {}, {}
        controller.wait_for(lambda: is_listening(port), "the controller to listen", 120)
        for place, way in enumerate(Way):
            chain = chains[way] = stack.enter_context(_chain(ovs, lab, 1 + place * length, length))
            middles[way] = start(way, ovs.workspace, port, chain.topology, settings)
            _attach(ovs, chain.topology, middles[way])
        topologies = [chain.topology for chain in chains.values()]
        wait_for(lambda: all(_rule_count(ovs, one) == length for one in topologies), "the table-miss rules")
        for chain in chains.values():
            chain.connect()  # with ARP

        def measure(way: Way) -> float:
            times[way] += [chains[way].connect() * 1e3 for _ in range(count)]
            return float(median(times[way][-count:]))

        medians = take_turns(rounds, list(Way), measure)
        if middles[Way.PROXY].count("block"):
            raise BenchError("the proxy refused a connection's rule")
        chains[Way.PROXY].ask_for_a_loop()
        middles[Way.PROXY].wait_for_block()
    over = {way: ratio(medians, way, Way.DIRECT) for way in Way}
    return Table(
        f"From SYN to SYN-ACK across {length} bridges. Medians of {rounds} rounds of {count} connections.",
        ("Way", "Ms", "Mean ms", "Over direct"),
        [(way.value, median(medians[way]), sum(times[way]) / len(times[way]), over[way]) for way in Way],
        [Target("Proxy: TCP set-up over direct", over[Way.PROXY], 1.05, whole=settings.scale == 1)],
    )
