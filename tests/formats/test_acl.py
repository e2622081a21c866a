"""ACL traces forward as a literal reading of their files does."""

import random
from collections import defaultdict
from ipaddress import IPv4Address

import pytest

from tests.cli.running import run_json, write_files
from tests.cli.test_check import packets
from veriproxy.errors import InputError
from veriproxy.formats.apkeep import ApkeepTrace
from veriproxy.model.match import Match
from veriproxy.model.records import transactions
from veriproxy.model.topology import Port
from veriproxy.replay.run import replay, start_verifier
from veriproxy.replay.source import open_trace

WITH_PORTS = (6, 17, 132)
TOPOLOGY = """a x a_guard_x_out inport
a_guard_x_out permit b_door_y_0_in inport
b_door_y_0_in permit b y_0
b y_0 a x
a z a_guard_z_out inport
b w a_guard_v_in inport
a_guard_v_in permit a v
"""
LINE = "+ acl a_guard access-list guard permit 6 6 any null null null 10.0.0.0 0.0.0.255 20 21 9"


def rows(path):
    return [line.split() for line in path.read_text().splitlines()] if path.exists() else []


def within(number, low, high, last):
    return low == "null" or int(low) <= number <= (last if high == "null" else int(high))


def wild(wildcard):
    return 0 if wildcard == "null" else int(IPv4Address(wildcard))


def has_address(number, address, wildcard):
    return address == "any" or not (number ^ int(IPv4Address(address))) & ~wild(wildcard)


class Literal:
    """The files after `count` updates, with every ACL node a node of its own, read one packet at a time."""

    def __init__(self, folder, count):
        self.lines, self.peers = defaultdict(list), defaultdict(list)
        updates = rows(folder / "updates")
        self.acls = sorted({words[2] for words in updates if words[1] == "acl"}, key=len)
        self.routers = sorted({words[2] for words in updates if words[1] == "fwd"})
        for sign, _, name, *line in updates[:count]:
            if sign == "+":
                self.lines[name].append(line)
            elif line in self.lines[name]:
                self.lines[name].remove(line)
        for device, port, *peer in rows(folder / "topo.txt"):
            self.peers[device, port].append(tuple(peer))
        self.vlans = {(device, vlan): ports for device, vlan, *ports in rows(folder / "vlan.txt")}

    def acl_of(self, node):
        return [acl for acl in self.acls if node.startswith(acl + "_")][-1]

    def outputs(self, node, packet):
        protocol, source, source_port, target, target_port = packet
        if node in self.routers:
            found = [w for w in self.lines[node] if not (target ^ int(w[0])) >> 32 - int(w[1])]
            port = max(found, key=lambda w: int(w[3]))[2] if found else None
            return self.vlans.get((node, port), [port] if port else [])
        for w in sorted(self.lines[self.acl_of(node)], key=lambda w: -int(w[13])):
            if (
                within(protocol, w[3], w[4], 255)
                and (protocol in WITH_PORTS or w[7] == w[11] == "null")
                and has_address(source, w[5], w[6])
                and has_address(target, w[9], w[10])
                and within(source_port, w[7], w[8], 65535)
                and within(target_port, w[11], w[12], 65535)
            ):
                return ["permit"] if w[2] == "permit" else []
        return []

    def follow(self, place, packet, path=()):
        """Where copies exit, and "loop" if one loops."""
        if place in path:
            return {"loop"}
        node, ends = place[0], set()
        for port in self.outputs(node, packet):
            if port != place[1] and not self.peers[node, port]:
                ends.add(node if port == "permit" else f"{node} {port}")
            for peer in self.peers[node, port] if port != place[1] else ():
                ends |= self.follow(peer, packet, (*path, place))
        return ends

    def sample(self, rng):
        """A packet on or just past the borders of some line."""
        acl = rng.choice([w for name in self.acls for w in self.lines[name]] or [LINE.split()[3:]])
        route = rng.choice([w for name in self.routers for w in self.lines[name]])

        def near(low, high, last):
            edges = [int(edge) for edge in (low, high) if edge != "null"] or [rng.randint(0, last)]
            return min(last, max(0, rng.choice(edges) + rng.choice([-1, 0, 0, 0, 1])))

        def inside(address, wildcard):
            return int(IPv4Address(address)) ^ rng.getrandbits(32) & wild(wildcard)

        protocol = rng.choice([near(acl[3], acl[4], 255)] * 3 + [6, 17])
        source = rng.getrandbits(32) if acl[5] == "any" else inside(acl[5], acl[6])
        routed = int(route[0]) | rng.getrandbits(32) >> int(route[1])
        target = routed if acl[9] == "any" or rng.random() < 0.2 else inside(acl[9], acl[10])
        ports = [near(*acl[at : at + 2], 65535) * (protocol in WITH_PORTS) for at in (7, 11)]
        return protocol, source, ports[0], target, ports[1]


def as_match(packet):
    match = Match.parse("ip")
    for name, value in zip(("nw_proto", "nw_src", "tp_src", "nw_dst", "tp_dst"), packet, strict=True):
        match = match.with_field(name, value)
    return Match.packet(match.value)


def compare(folder, count, samples, rng):
    """Returns the ends of each packet, all of which agreed."""
    trace, config = open_trace(folder)
    verifier = start_verifier(trace, config)
    assert replay(trace, verifier, count).updates == count == sum(n for _, n in verifier._latencies())
    literal, seen = Literal(folder, count), []
    starts = [Port(switch, number) for switch in trace.switches for number in trace.names.named(switch)]
    uses = [port for port in starts if port.switch in literal.acls]
    edges = [Port(router, 1) for router in literal.routers]

    def place(switch, number):
        name = trace.names.named(switch)[number]
        return (f"{switch}_{name}", "inport") if switch in literal.acls else (switch, name)

    for _ in range(samples):
        packet, start = literal.sample(rng), rng.choice(rng.choice([uses, edges]))
        ends = set()
        for outcome in verifier.trace(start, as_match(packet)):
            assert outcome.certain
            if outcome.fate.value == "loop":
                ends.add("loop")
            elif outcome.fate.value == "exit":
                ends.add(" ".join(place(outcome.switch, outcome.port)).removesuffix(" inport"))
        assert ends == literal.follow(place(start.switch, start.number), packet), (start, packet)
        seen.append(ends)
    return seen


@pytest.mark.parametrize("count", [3000, 4526, 7000])
def test_packets_cross_stanford_as_its_files_say(data, count):
    seen = compare(data / "networks" / "stanford", count, 500, random.Random(count))
    assert sum(map(bool, seen)) > 50 and seen.count(set()) > 50


def test_the_packets_that_loop_in_stanford_are_those_that_its_files_say(data):
    folder, rng = data / "networks" / "stanford", random.Random(1)
    _, report = run_json("replay", folder, "--stop-after", 4526, "--invariant", "loop")
    looping = [packets(violation) for violation in report["violations"]]
    literal, verdicts = Literal(folder, 4526), []
    suspects = (data / "networks" / "stanford-noacl" / "loops.txt").read_text().split()
    places = {peer for peers in literal.peers.values() for peer in peers if peer[0] in literal.routers}
    for turn in range(100):
        packet = list(literal.sample(rng))
        if turn % 2:
            packet[3] = int(IPv4Address(rng.choice(suspects).split("/")[0]))
        verdicts.append(any("loop" in literal.follow(place, packet) for place in places))
        assert any(as_match(packet) in found for found in looping) == verdicts[-1], packet
    assert True in verdicts and False in verdicts


def random_line(rng):
    def ports():
        low = rng.choice([0, 5, 1000, 65530])
        return rng.choice(["null null", "null null", f"{low} null", f"{low} {low + rng.randint(0, 5)}"])

    def address():
        return rng.choice(["any null", "10.0.0.1 null", "10.0.0.4 0.0.0.3", "10.0.0.1 0.0.255.6"])

    priority = rng.randint(1, 6)
    protocols = rng.choice(["0 255", "6 6", "5 18", "null null"])
    verdict = "permit" if priority % 2 else "deny"
    acl = rng.choice(["a_guard", "b_door"])
    ends = f"{address()} {ports()} {address()} {ports()}"
    return f"acl {acl} access-list n {verdict} {protocols} {ends} {priority}"


@pytest.mark.parametrize("seed", range(6))
def test_ranges_wildcards_and_lines_that_share_rules_are_exact(tmp_path, seed):
    rng = random.Random(seed)
    lines = [random_line(rng) for _ in range(14)]
    updates = [
        "+ fwd a 0 0 x 0",
        "+ fwd a 167772164 30 z 30",
        "+ fwd b 0 0 self 0",
        "+ fwd b 167772161 32 w 32",
    ]
    updates += [f"+ {line}" for line in lines] + [
        f"{rng.choice('+--')} {rng.choice(lines)}" for _ in range(12)
    ]
    folder = write_files(tmp_path, {"topo.txt": TOPOLOGY, "updates": "\n".join(updates)})
    seen = compare(folder, len(updates), 150, rng)
    assert set() in seen and any(seen)


def test_a_line_is_one_transaction_whatever_its_ranges_and_uses(tmp_path):
    updates = LINE.replace("20 21", "1 6") + "\n+ fwd a 0 0 x 0\n" + LINE
    trace = ApkeepTrace(write_files(tmp_path, {"topo.txt": TOPOLOGY, "updates": updates}))
    (batch,) = trace.batches(trace.switches.index, 9, 9)
    first, _, last = transactions(batch.records)
    assert len(first) == 4 * len(last)  # 1, 2-3, 4-5 and 6


def test_deleting_a_line_keeps_the_rule_that_another_line_shares(tmp_path):
    wider = LINE.replace("20 21", "20 22")
    updates = "\n".join(["+ fwd a 0 0 z 0", LINE, wider, "-" + wider[1:], "-" + wider[1:]])
    trace, config = open_trace(write_files(tmp_path, {"topo.txt": TOPOLOGY, "updates": updates}))
    verifier = start_verifier(trace, config)
    assert replay(trace, verifier).updates == 5
    assert list(map(str, verifier.rules("a_guard"))) == [
        "priority=9,tcp,nw_dst=10.0.0.0/24,tp_dst=0x14/0xfffe actions=IN_PORT",
        "priority=0 actions=drop",
    ]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (" 9", "", "expected . acl ACL"),
        (" 9", " 0", "priorities start at 1"),
        ("permit", "allow", "expected permit or deny"),
        ("permit", "deny", "both permit and deny"),
        ("6 6", "1 1", "only TCP, UDP and SCTP"),
        ("6 6", "6 256", 'the protocol is "256"'),
        ("20 21", "21 20", "are none"),
        ("10.0.0.0", "10.0.0", "not an IPv4 address"),
    ],
)
def test_a_bad_acl_line_is_refused_with_its_place(tmp_path, old, new, message):
    files = {"topo.txt": TOPOLOGY, "updates": f"{LINE}\n{LINE.replace(old, new)}"}
    with pytest.raises(InputError, match=f"updates:2: .*{message}"):
        ApkeepTrace(write_files(tmp_path, files))


def test_a_link_the_wrong_way_through_an_acl_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"topo.txt:1: .*links lead to inport"):
        ApkeepTrace(write_files(tmp_path, {"topo.txt": "a x a_guard_x_out permit", "updates": LINE}))
