"""Snapshots of real Linux routers, compared with the kernel's own lookups and with real pings."""

import json
import os
import random
import socket
import subprocess
from ipaddress import ip_network

import pytest

from tests.cli.running import run, run_json
from tests.cli.test_check import packets
from tests.support import unavailable, wait_for
from veriproxy.cli._offline import verify_snapshot
from veriproxy.formats.snapshot import read_snapshot
from veriproxy.lab.errors import LabError
from veriproxy.lab.netns import Namespaces
from veriproxy.model.packets import PacketSet

FORWARDING = "echo 1 > ipv4/ip_forward; echo 1 > ipv6/conf/all/forwarding"


class Routers:
    """Namespaces that are joined only to each other."""

    def __init__(self, folder):
        self.folder = folder
        self.names = []
        self._saved = 0

    def namespace(self, name):
        return f"veriproxy-{os.getpid()}-{name}"

    def add(self, *names, settings=FORWARDING):
        for name in names:
            subprocess.run(["ip", "netns", "add", self.namespace(name)], check=True)
            self.names.append(name)
            quiet = "echo 0 > ipv6/conf/default/accept_dad; echo 0 | tee ipv4/conf/*/rp_filter"
            self.set(name, f"{quiet}; ip link set lo up; {settings}")

    def inside(self, name, *command):
        return subprocess.run(
            ["ip", "netns", "exec", self.namespace(name), *command], capture_output=True, text=True
        )

    def set(self, name, script):
        done = self.inside(name, "sh", "-ec", f"cd /proc/sys/net; {script}")
        assert done.returncode == 0, done.stderr

    def ip(self, name, *lines):
        command = ["ip", "-n", self.namespace(name), "-batch", "-"]
        done = subprocess.run(command, input="\n".join(lines) + "\n", capture_output=True, text=True)
        assert done.returncode == 0, done.stderr

    def link(self, one, other, net):
        """`one` has 10.NET.0.1/24 and fd00:NET::1/64 on to-OTHER, and `other` has the addresses after."""
        self.ip(one, f"link add name to-{other} type veth peer name to-{one} netns {self.namespace(other)}")
        for host, (name, peer) in enumerate([(one, other), (other, one)], 1):
            addresses = (f"10.{net}.0.{host}/24", f"fd00:{net}::{host}/64")
            self.ip(name, *(f"addr add {a} dev to-{peer}" for a in addresses), f"link set to-{peer} up")

    def save(self, *more, only=None):
        self._saved += 1
        folder = self.folder / f"snapshot{self._saved}"
        result = run(
            "snapshot", folder, *(f"{n}=netns:{self.namespace(n)}" for n in only or self.names), *more
        )
        assert result.exit_code == 0, result.stderr
        return folder

    def ping(self, name, address):
        return self.inside(name, "ping", "-nc1", "-W1", address).stdout


@pytest.fixture
def routers(tmp_path):
    try:
        Namespaces.check()
    except LabError as error:
        unavailable(str(error))
    lab = Routers(tmp_path)
    yield lab
    for name in lab.names:
        subprocess.run(["ip", "netns", "delete", lab.namespace(name)], check=True)


def tracer(folder):
    """Gives the set of (fate, switch, the first hop's way out) of a packet for an address."""
    snapshot = read_snapshot(folder)
    verifier = verify_snapshot(snapshot)

    def trace(port, address, more=""):
        packet = f"ipv6,ipv6_dst={address}" if ":" in str(address) else f"ip,nw_dst={address}"
        outcomes = verifier.trace(snapshot.find_port(port), packet + more)
        names = snapshot.names.named(port.partition(":")[0])
        return {(one.fate.value, one.switch, names.get(one.hops[0].out_port)) for one in outcomes}

    return trace


def loops(folder):
    return [one for one in run_json("check", folder)[1]["violations"] if one["invariant"] == "loop"]


def test_a_loop_between_three_routers_is_found_and_a_ping_confirms_it(routers):
    routers.add("r1", "r2", "r3")
    routers.add("h", settings="true")
    for net, pair in enumerate([("r1", "r2"), ("r2", "r3"), ("r3", "r1"), ("r1", "h")], 1):
        routers.link(*pair, net)
    routers.ip("h", "route add default via 10.4.0.1", "route add default via fd00:4::1")
    for name, net, host in (("r2", 1, 1), ("r3", 3, 2)):  # the way back to the host
        routers.ip(
            name,
            f"route add 10.4.0.0/24 via 10.{net}.0.{host}",
            f"route add fd00:4::/64 via fd00:{net}::{host}",
        )
    for net, name in enumerate(("r1", "r2", "r3"), 1):
        routers.ip(name, f"route add 10.9.0.0/16 via 10.{net}.0.2", f"route add fd09::/32 via fd00:{net}::2")
    routers.ip(
        "r3", "addr add 10.9.0.1/32 dev lo", "addr add fd09::1/128 dev lo", "route add blackhole 10.9.7.0/24"
    )

    folder = routers.save()
    assert run("check", folder).exit_code == 1
    [loop] = loops(folder)
    assert loop["certain"] and sorted(hop["switch"] for hop in loop["path"]) == ["r1", "r2", "r3"]
    assert packets(loop) == (
        PacketSet("ip,nw_dst=10.9.0.0/16")
        - PacketSet("ip,nw_dst=10.9.0.1")
        - PacketSet("ip,nw_dst=10.9.7.0/24")
    ) | (PacketSet("ipv6,ipv6_dst=fd09::/32") - PacketSet("ipv6,ipv6_dst=fd09::1"))
    for address, answer in (
        ("10.9.0.5", "Time to live exceeded"),
        ("fd09::5", "Time exceeded"),
        ("10.9.0.1", " 1 received"),
        ("fd09::1", " 1 received"),
    ):
        wait_for(lambda: answer in routers.ping("h", address), f"{answer!r} for {address}")  # noqa: B023
    assert tracer(folder)("h:LOCAL", "10.9.0.1") == {("exit", "r3", "to-r1")}

    # A router sends a packet back the way that it came, so two are enough.
    routers.ip("r2", "route replace 10.9.0.0/16 via 10.1.0.1", "route replace prohibit fd09::/32")
    [loop] = loops(routers.save())
    assert [hop["switch"] for hop in loop["path"]] in (["r1", "r2"], ["r2", "r1"])
    wait_for(lambda: "Time to live exceeded" in routers.ping("h", "10.9.0.1"), "the ping to circle")

    routers.set("r2", "echo 0 > ipv4/conf/to-r1/forwarding")
    folder = routers.save()
    assert not loops(folder)
    assert tracer(folder)("h:LOCAL", "10.9.0.5") == {("blackhole", "r2", "to-r1")}


def random_routes(rng, space, gateway):
    """Lines for `ip`, with nested prefixes, several metrics and every kind of route."""
    space = ip_network(space)
    for metric in range(1, 61):
        length = space.prefixlen + rng.randint(1, 8)
        prefix = ip_network((int(space[rng.randrange(space.num_addresses)]), length), strict=False)
        one, other = rng.sample((1, 2, 3), 2)
        kind = rng.choice(["", "", "", "", "blackhole", "unreachable", "prohibit", "throw"])
        hops = rng.choice(
            [
                f"via {gateway.format(one)}",
                f"via inet6 fd00:{one}::2" if space.version == 4 else f"via {gateway.format(one)}",
                f"nexthop via {gateway.format(one)} nexthop via {gateway.format(other)}",
                f"dev to-n{one}",
                f"nhid {space.version}0",
            ]
        )
        table = "default" if space.version == 4 and rng.random() < 0.15 else "main"
        rank = rng.randint(1, 9) * 100 + metric
        yield f"route add {kind} {prefix} table {table} metric {rank} {'' if kind else hops}"


def test_each_packet_goes_where_the_kernel_routes_it(routers):
    rng = random.Random(7)
    routers.add("r", "n1", "n2", "n3")
    for net in (1, 2, 3):
        routers.link("r", f"n{net}", net)
    addresses = ["10.1.0.1", "10.2.0.9", "10.3.0.255", "fd00:1::1", "fd00:2::9", "192.0.2.1", "2001:db8::1"]
    for space, gateway in (("172.16.0.0/16", "10.{}.0.2"), ("fd77::/32", "fd00:{}::2")):
        version = ip_network(space).version
        routers.ip(
            "r",
            *(f"nexthop add id {version}{n} via {gateway.format(n)} dev to-n{n}" for n in (1, 3)),
            f"nexthop add id {version}0 group {version}1/{version}3",
            *random_routes(rng, space, gateway),
        )
        addresses += [
            str(ip_network(space)[rng.randrange(ip_network(space).num_addresses)]) for _ in range(100)
        ]
    trace = tracer(routers.save(only=["r"]))

    script = "".join(
        f"ip -json route get fibmatch {a} from {'fd00:1::2' if ':' in a else '10.1.0.2'} iif to-n1 2>&1;"
        for a in addresses
    )
    answers = routers.inside("r", "sh", "-c", script).stdout.splitlines()
    seen = set()
    for address, answer in zip(addresses, answers, strict=True):
        route = json.loads(answer)[0] if answer.startswith("[") else {"type": "none"}
        if "type" not in route:
            expected = {("exit", "r", hop["dev"]) for hop in route.get("nexthops", [route])}
        else:
            expected = {
                ("exit", "r", "lo") if route["type"] in ("local", "broadcast") else ("drop", "r", None)
            }
        assert trace("r:to-n1", address) == expected, (address, answer)
        seen.add((":" in address, route.get("type"), len(expected)))
    assert len(seen) >= 8


def test_only_the_neighbours_that_answer_get_a_packet(routers):
    routers.add("a", "b")
    routers.link("a", "b", 1)
    routers.ip("b", "addr add 10.8.0.1/32 dev lo", "addr add fd08::1/128 dev lo")
    routers.ip("a", "route add 10.8.0.0/24 dev to-b", "route add fd08::/64 dev to-b")
    folder = routers.save()
    assert run("check", folder).exit_code == 0  # though each routes the link's whole subnet to the link
    trace = tracer(folder)
    for address, answered in (
        ("10.8.0.1", True),
        ("fd00:1::2", True),
        ("fd08::1", False),
        ("10.1.0.7", False),
    ):
        assert trace("a:LOCAL", address) == {("exit", "b", "to-b") if answered else ("drop", "a", None)}
        if answered:
            wait_for(lambda: " 1 received" in routers.ping("a", address), "an answer")  # noqa: B023
    assert " 0 received" in routers.ping("a", "fd08::1")

    routers.ip("a", "route add 10.7.0.0/24 via 10.1.0.7")
    assert tracer(routers.save())("a:LOCAL", "10.7.0.1") == {("blackhole", "a", "no-neighbour")}
    routers.ip("b", "link set to-a down")
    wait_for(lambda: "NO-CARRIER" in routers.inside("a", "ip", "link").stdout, "the carrier to go")
    assert tracer(routers.save())("a:LOCAL", "10.8.0.1") == {("blackhole", "a", "to-b")}


def test_what_the_model_cant_express_is_uncertain(routers, caplog):
    routers.add("a", "b", "c")
    routers.link("a", "b", 1)
    routers.link("a", "c", 2)
    routers.ip("c", "link add name br_0 type bridge", "link set to-a master br_0", "link set br_0 up")
    routers.set("b", "echo 1 > ipv4/conf/to-a/proxy_arp")
    routers.ip(
        "a",
        "route add blackhole default",
        "rule add from 10.50.0.0/16 to 10.51.0.0/16 table 7",
        "route add 10.52.0.0/16 encap ip id 1 dst 10.1.0.2 dev to-b",
        "route add 10.53.0.0/16 via 10.2.0.2",
        "route add 10.54.0.0/16 tos 0x10 via 10.1.0.2",
        "nexthop add id 1 via 10.1.0.2 dev to-b",
        "route add 10.55.0.0/16 nhid 1",
    )
    routers.set("a", "echo 0 > ipv4/nexthop_compat_mode")
    folder = routers.save()
    assert "policy rule at 32765" in caplog.text and "to-a feeds its master br_0" in caplog.text
    trace = tracer(folder)
    for address in ("10.51.0.1", "10.52.0.1", "10.53.0.1", "10.54.0.1", "10.55.0.1", "10.1.0.77"):
        assert {fate for fate, *_ in trace("a:LOCAL", address, ",nw_src=10.50.0.1")} == {"unknown"}, address
    assert trace("a:LOCAL", "10.51.0.1", ",nw_src=10.60.0.1") == {("drop", "a", None)}
    assert run("check", folder).exit_code == 3


def test_a_gateway_behind_a_namespace_that_isnt_saved_is_uncertain(routers, caplog):
    routers.add("a", "b", "hub")
    routers.link("a", "hub", 1)
    routers.link("b", "hub", 2)
    routers.ip("b", "addr add 10.1.0.9/24 dev to-hub")
    routers.ip("a", "route add 10.9.0.0/16 via 10.1.0.9")
    assert tracer(routers.save(only="ab"))("a:LOCAL", "10.9.0.1") == {("unknown", "a", None)}
    assert "count as edge ports: to-hub" in caplog.text


def test_a_configuration_gives_hosts_and_invariants_and_this_process_stays_where_it_is(routers, tmp_path):
    routers.add("a", "b")
    routers.link("a", "b", 1)
    config, before = tmp_path / "c.yaml", socket.if_nameindex()
    config.write_text(
        "hosts: {ha: {at: a:lo, ip: 10.1.0.1}, hb: {at: b:LOCAL, ip: 10.1.0.2}}\n"
        "invariants: [{check: isolation, from: ha, to: hb}]\n"
    )
    status, report = run_json("check", routers.save("-c", config))
    assert (status, {one["invariant"] for one in report["violations"]}) == (1, {"isolation"})
    assert "to-b" not in [name for _, name in socket.if_nameindex()] and before[0] in socket.if_nameindex()

    same = run("snapshot", tmp_path / "s", *(f"{name}=netns:{routers.namespace('a')}" for name in "xy"))
    assert (same.exit_code, "are the same namespace" in same.stderr) == (2, True)
    plain = run("snapshot", tmp_path / "s", f"x=netns:{config}")
    assert (plain.exit_code, plain.stderr) == (2, f"{config}: this is not a network namespace\n")


@pytest.mark.parametrize(
    ("targets", "message"),
    [
        (["netns:no-such-namespace"], 'no network namespace is named "no-such-namespace"'),
        (["netns:/no/such"], "needs a name"),
        (["r=netns:/no/such"], "/no/such: can't open the namespace: No such file"),
        (["br0", "r=netns:/no/such"], "switches or namespaces, not both"),
    ],
)
def test_a_bad_target_is_refused_and_nothing_is_saved(tmp_path, targets, message):
    result = run("snapshot", tmp_path / "s", *targets)
    assert (result.exit_code, message in result.stderr, (tmp_path / "s").exists()) == (2, True, False)
