"""Tables large enough for the engine's short cuts: regions cut in pieces, alike routes, and skipped filters.

A reference follows one address of each /24, with each of two TCP ports.
"""

import random
from itertools import pairwise

import pytest
from click.testing import CliRunner

from veriproxy import Host, Link, Match, Policy, Port, PortChange, PortFlag, Topology, Verifier
from veriproxy.cli import main

ROUTERS = 5  # on a ring: port 1 is an edge, 2 leads to the next and 3 to the one before
ACL = "acl"  # stands in the link from the last router to the first, in that direction only
NAMES = [f"r{index}" for index in range(ROUTERS)]
TCP_PORTS = (22, 80)
DENY_PRIORITY = 21  # a route's is its length, so some routes outrank a filter


class Reference:
    def __init__(self, with_acl):
        self.routes = {name: {} for name in NAMES}  # (address, length): port
        self.denied = set()  # (switch, address, length, TCP port)
        self.down = set()
        self.links = {}
        for here, there in pairwise([*NAMES, NAMES[0]]):
            self.links[here, 2], self.links[there, 3] = (there, 3), (here, 2)
        if with_acl:
            self.links[ACL, 1], self.links[NAMES[-1], 2] = self.links[NAMES[-1], 2], (ACL, 1)

    def topology(self):
        links = tuple(Link(Port(*source), Port(*target)) for source, target in self.links.items())
        return Topology(links=links, hosts=tuple(Host(f"h{name}", Port(name, 1)) for name in NAMES))

    def step(self, state, address, tcp_port):
        """The port that the packet leaves by, and its next state or its fate."""
        switch, in_port = state
        prefixes = [(address >> 32 - n << 32 - n, n) for n in range(24, 15, -1)]
        denied = any((switch, *one, tcp_port) in self.denied for one in prefixes)
        if switch == ACL:
            target = self.links[state]
            return 1, "drop" if denied else "lost" if target in self.down else target
        best = next((one for one in prefixes if one in self.routes[switch]), (0, 0))
        port = self.routes[switch].get(best)
        if denied and best[1] < DENY_PRIORITY:
            return None, "drop"
        if port is None or port == in_port:
            return port, "drop" if in_port == 1 else "lost"
        target = self.links.get((switch, port), "exit")
        return port, "lost" if (switch, port) in self.down or target in self.down else target

    def follow(self, state, packet):
        passed = []
        while isinstance(state, tuple) and state not in passed:
            passed.append(state)
            state = self.step(state, *packet)[1]
        return state

    def pairs(self, packets):
        holes = {(Port(name, 1), p) for name in NAMES for p in packets if self.follow((name, 1), p) == "lost"}
        loops = {
            ((*state, self.step(state, *packet)[0]), packet)
            for state in self.links.values()
            for packet in packets
            if state not in self.down and self.follow(state, packet) == state
        }
        return {"loop": loops, "blackhole": holes}


def prefix_text(address, length):
    return f"{'.'.join(map(str, address.to_bytes(4)))}/{length}"


def route(reference, switch, prefix, port):
    match = f"priority={prefix[1]},ip,nw_dst={prefix_text(*prefix)}"
    if port is None:
        reference.routes[switch].pop(prefix, None)
        return f"{switch} delete_strict {match}"
    reference.routes[switch][prefix] = port
    return f"{switch} add {match},actions=output:{port}"


def toggle_denial(reference, switch, prefix, tcp_port):
    reference.denied ^= {(switch, *prefix, tcp_port)}
    match = f"priority={DENY_PRIORITY},tcp,nw_dst={prefix_text(*prefix)},tp_dst={tcp_port}"
    denies = (switch, *prefix, tcp_port) in reference.denied
    return f"{switch} add {match},actions=drop" if denies else f"{switch} delete_strict {match}"


@pytest.mark.parametrize(
    ("seed", "filtering", "missing"),
    [(1, [], 0), (2, [], 0.02), (3, [], 0.5), (4, [ACL], 0.02), (5, NAMES, 0), (6, NAMES, 0.02)],
)
def test_violations_in_large_tables_equal_the_references(seed, filtering, missing):
    rng, reference = random.Random(seed), Reference(ACL in filtering)
    lengths = [rng.choice((18, 20, 22, 23, 24, 24, 24)) for _ in range(400)]
    prefixes = sorted({((10 << 24 | rng.randrange(1 << 16)) >> 32 - n << 32 - n, n) for n in lengths})
    packets = [
        (10 << 24 | block << 8, port) for block in range(257) for port in TCP_PORTS[: 1 + bool(filtering)]
    ]
    matches = {p: Match.parse(f"tcp,nw_dst={prefix_text(p[0], 32)},tp_dst={p[1]}") for p in packets}

    start = []
    for prefix in prefixes:
        egress, way = rng.choice([*NAMES, *NAMES, None]), rng.choice((2, 3))
        kept = (name for name in NAMES if rng.random() >= missing)
        start += [route(reference, name, prefix, 1 if name == egress else way) for name in kept]
    if ACL in filtering:
        start += [f"{ACL} add priority=0,actions=drop", f"{ACL} add priority=1,ip,actions=in_port"]
    for prefix in rng.sample(prefixes, 140) if filtering else ():
        start.append(toggle_denial(reference, rng.choice(filtering), prefix, 22))
    verifier = Verifier(reference.topology(), [Policy("loop"), Policy("blackhole")])
    verifier.load(start)

    seen = set()
    for _ in range(8):
        for _ in range(6):
            if filtering and rng.random() < 0.4:
                verifier.apply(
                    toggle_denial(
                        reference, rng.choice(filtering), rng.choice(prefixes), rng.choice(TCP_PORTS)
                    )
                )
            else:
                verifier.apply(
                    route(reference, rng.choice(NAMES), rng.choice(prefixes), rng.choice((None, 1, 2, 3)))
                )
        if rng.random() < 0.6:
            port = min(reference.down, default=(rng.choice(NAMES), rng.choice((2, 3))))
            reference.down ^= {port}
            down = PortFlag.LINK_DOWN if port in reference.down else PortFlag(0)
            verifier.apply(PortChange(Port(*port), PortFlag.PRESENT | down))
        verifier.settle()
        for check, wanted in reference.pairs(packets).items():
            sets = verifier._pairs(check)
            members = {one: [p for p in packets if matches[p] in one] for one in set(sets.values())}
            assert {(key, packet) for key, one in sets.items() for packet in members[one]} == wanted
            seen.update([check] * bool(wanted))
    assert seen == {"loop", "blackhole"}


def test_a_hidden_route_with_a_loose_vlan_match_does_not_clear_the_routes_that_are_like_it(tmp_path):
    hidden = [f"priority=1,ip,vlan_tci=0x1/0xfff,nw_dst=9.{n}.0.0/16,actions=output:1" for n in range(20)]
    above = [f"priority=2,ip,nw_dst=9.{n}.0.0/16,actions=output:3" for n in range(20)]
    looping = "priority=2,ip,nw_dst=10.0.0.0/16,actions=output:1"
    (tmp_path / "s1.flows").write_text("\n".join([*hidden, *above, looping]))
    (tmp_path / "veriproxy.yaml").write_text("links: [[s1:1, s1:2]]\ninvariants: [loop]\n")
    done = CliRunner().invoke(main, ["check", str(tmp_path)])
    assert done.exit_code == 1 and "ip,nw_dst=10.0.0.0/16" in done.stdout
