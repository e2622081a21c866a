"""What the invariants make of each part of v1model, and of updates."""

import pytest

from tests.p4.exercises import entry, frame, routes, write_exercise
from tests.p4.sources import PARSER, Source
from veriproxy import Fate, Port, describe
from veriproxy.p4.entries import Entry, EntryError, Multicast, Update, UpdateKind
from veriproxy.p4.tutorial import read_network

ACTIONS = """
def forward(port: 9): std.egress_spec = port
def wrap(port: 9, id: 16):
    add_header(tunnel); tunnel.inner = eth.type; tunnel.id = id; eth.type = 0x1212; std.egress_spec = port
def unwrap(port: 9): eth.type = tunnel.inner; remove_header(tunnel); std.egress_spec = port
"""
TABLES = {
    "routes": "ip.dst:lpm | forward wrap drop",
    "tunnels": "tunnel.id:exact | forward unwrap drop",
    "acl": "ip.proto:ternary tcp.dport:range | drop forward nothing",
    "spread": "meta.a:exact | forward nothing",
}
ROUTE = "if ip.valid: routes()\n"
HOSTS = ["h1", "h2", "h3"]
REACH = {"check": "reachability", "from": HOSTS, "to": HOSTS}
H1 = Port("s1", 1)


@pytest.fixture
def build(tmp_path):
    def network(
        ingress,
        more=lambda _: [],
        invariants=("loop", "blackhole", REACH),
        egress="",
        entries=routes,
        **lists,
    ):
        source = Source(ingress, ACTIONS, TABLES, egress) if isinstance(ingress, str) else ingress
        return read_network(
            write_exercise(tmp_path, source, lambda name: entries(name) + more(name), invariants, **lists)
        )

    return network


def only_on(switch, *entries):
    return lambda name: list(entries) if name == switch else []


def isolation(match):
    return [{"check": "isolation", "from": "h1", "to": "h2", "match": match}]


def test_a_tunnel_is_followed_and_its_fields_can_be_named(build):
    own = {
        "s1": [entry("routes", {"ip.dst": ["10.9.0.0", 16]}, "wrap", port=3, id=7)],
        "s3": [entry("tunnels", {"tunnel.id": 7}, "forward", port=3)],
        "s2": [entry("tunnels", {"tunnel.id": 7}, "unwrap", port=1)],
    }
    own["s1"].append(entry("tunnels", {"tunnel.id": 7}, "forward", port=3))
    ingress = "if tunnel.valid: tunnels()\nelif ip.valid: routes()"
    (found,) = build(ingress, own.get, isolation("ip,nw_dst=10.9.0.0/16")).violations
    assert found.certain
    assert [str(hop.rules[0]) for hop in found.path][1:] == [
        "tunnels: tunnel.id=7 => forward(port=3)",
        "tunnels: tunnel.id=7 => unwrap(port=1)",
    ]
    (found,) = build(ingress, own.get, isolation("hdr.tunnel.id=4/14,hdr.ip")).violations
    assert str(found.packets) == "dl_type=0x1212,hdr.tunnel.inner=2048,hdr.tunnel.id=7"
    assert "hdr.tunnel.id=7" in str(found.example)
    assert not build(ingress, own.get, isolation("hdr.tunnel.id=8")).violations


def test_headers_that_the_next_parser_would_misread_are_undecided(build):
    ingress = ROUTE + "if udp.valid: add_header(tunnel)"
    (found,) = build(ingress, invariants=isolation("udp,nw_dst=10.0.0.3")).violations
    assert not found.certain
    assert "the next parser would take for others" in describe(found)
    assert not build(ingress, invariants=isolation("tcp,nw_dst=10.0.0.3")).violations


def test_the_highest_priority_wins_and_a_range_is_exact(build):
    acl = only_on(
        "s1",
        entry("acl", {"ip.proto": [6, 255], "tcp.dport": [1, 1023]}, "drop", 1),
        entry("acl", {"tcp.dport": [80, 80]}, "nothing", 100_000),
    )
    network = build(ROUTE + "acl()", acl, isolation("tcp,nw_dst=10.0.0.2"))
    (found,) = network.violations
    allowed = [
        network.packets(f"tcp,nw_dst=10.0.0.2,tp_dst={port}") <= found.packets
        for port in (0, 1, 80, 1023, 1024)
    ]
    assert allowed == [True, False, True, False, True]


def test_of_constant_entries_the_first_wins(build):
    def rule(mask, action):
        key = [{"match_type": "ternary", "key": hex(6 & mask), "mask": hex(mask)}]
        return [*key, {"match_type": "range", "start": "0x0", "end": "0xffff"}], action, []

    source = Source(
        ROUTE + "acl()", ACTIONS, TABLES, constant={"acl": [rule(255, "nothing"), rule(0, "drop")]}
    )
    network = build(source, invariants=isolation("ip"))
    assert str(network.violations[0].packets) == "tcp,nw_dst=10.0.0.2"
    with pytest.raises(EntryError) as refusal:
        network.apply("s1", [Update(UpdateKind.INSERT, Entry("acl", ((1, 1), (0, 9)), "drop", (), 5))])
    assert refusal.value.code == "PERMISSION_DENIED"


def test_entries_of_one_priority_are_each_checked(build):
    tied = only_on(
        "s1",
        entry("acl", {"tcp.dport": [8, 16]}, "drop", 5),
        entry("acl", {"tcp.dport": [8, 17]}, "nothing", 5),
    )
    reach = {"check": "reachability", "from": "h1", "to": "h2", "match": "tcp,nw_dst=10.0.0.2,tp_dst=9"}
    found = build(ROUTE + "acl()", tied, [reach, *isolation(reach["match"])]).violations
    assert [one.invariant for one in found] == ["reachability", "isolation"]


@pytest.mark.parametrize(
    "state",
    [
        "register_read(meta.a, state, 0)\nregister_write(state, 0, meta.a + 1)",
        "if std.enq_qdepth > 9: ip.tos = 3",
        "if ip.valid and ip.ttl == 0: mark_to_drop(std)\nip.ttl = ip.ttl - 1",
        "modify_field_with_hash_based_offset(meta.b, 0, five, 99)\nif meta.b == 5: meta.a = 1",
    ],
)
def test_state_that_steers_nothing_leaves_findings_certain(build, state):
    found = build(ROUTE + state, invariants=["loop", "blackhole", REACH, *isolation("ip")]).violations
    assert [(one.invariant, one.certain) for one in found] == [("isolation", True)]


@pytest.mark.parametrize(
    "doubt",
    [
        "register_read(meta.a, state, 0)\nif meta.a == 1: std.egress_spec = 2",
        "execute_meter(state, 0, meta.a)\nif meta.a == 2: std.egress_spec = 2",
        "if udp.dport == 1: std.egress_spec = 2",  # of a header that isn't there
        "recirculate(1)",
        "vendor_extern(meta.a)",
    ],
)
def test_what_can_not_be_known_is_uncertain(build, doubt):
    network = build(ROUTE + doubt, invariants=isolation("icmp,nw_dst=10.0.0.2"))
    assert network.violations
    assert not any(one.certain for one in network.violations)
    assert not any(one.certain for one in network.predict(H1, frame(proto=1)))


@pytest.mark.parametrize(("port", "clean"), [(3, True), (4, False)])
def test_every_value_of_a_hash_is_checked(build, port, clean):
    ingress = ROUTE + "modify_field_with_hash_based_offset(meta.a, 0, five, 2)\nspread()"
    spread = only_on(
        "s1",
        entry("spread", {"meta.a": 1}, "forward", port=port),
        entry("spread", {"meta.a": 2}, "forward", port=9),
    )
    reach = {"check": "reachability", "from": "h1", "to": "h2"}
    assert [one.certain for one in build(ingress, spread, [reach]).violations] == ([] if clean else [False])


def test_a_flood_loops_until_the_group_leaves_out_a_link(build):
    def groups(name):
        ports = {"s1": [1, 2], "s2": [1, 2, 3], "s3": [1, 3]}[name]
        return [
            {"multicast_group_id": 1, "replicas": [{"egress_port": port, "instance": 1} for port in ports]}
        ]

    prune = "if std.egress_port == std.ingress_port: mark_to_drop(std)"
    policies = [{"check": "loop", "action": "block"}, "blackhole", REACH]
    network = build(
        "std.mcast_grp = 1",
        entries=lambda _: [],
        egress=prune,
        invariants=policies,
        multicast_group_entries=groups,
    )
    assert not network.violations
    assert {one.exit for one in network.predict(H1, frame())} == {None, Port("s2", 1), Port("s3", 1)}
    verdict = network.apply("s1", [Update(UpdateKind.MODIFY, Multicast(1, ((1, 1), (2, 1), (3, 1))))])
    assert verdict.blocked
    assert "on s1: modify multicast group 1 => ports 1, 2, 3" in describe(verdict)


def test_a_source_route_takes_its_labels_in_turn(build):
    ingress = """
        if label[0].valid:
            if label[0].last == 1: eth.type = 0x0800
            std.egress_spec = label[0].port
            pop(label, 1)
        else: mark_to_drop(std)
    """
    (found,) = build(
        ingress, entries=lambda _: [], invariants=isolation("hdr.ip,hdr.label[0].port=3")
    ).violations
    assert (found.certain, [hop.out_port for hop in found.path]) == (True, [3, 3, 1])


def test_switches_may_run_different_programs(build):
    plain = Source(ROUTE, ACTIONS, TABLES, parser=PARSER | {"ip": ("ip", None, {})})
    sources = {"s1": plain, "s2": Source(ROUTE + "acl()", ACTIONS, TABLES), "s3": plain}
    acl = only_on("s2", entry("acl", {"tcp.dport": [22, 22]}, "drop", 1))
    (found,) = build(sources, acl, [{"check": "reachability", "from": "h1", "to": "h2"}]).violations
    assert found.certain
    assert str(found.packets).endswith("nw_dst=10.0.0.2,tp_dst=22")


def route(address, port, length=32):
    return Entry("routes", ((address, -1 << 32 - length & 0xFFFFFFFF),), "forward", (port,))


def test_an_update_that_closes_a_loop_is_refused_whole(build):
    network = build(ROUTE, invariants=[{"check": "loop", "action": "block"}])
    before, rules = list(network.switches["s2"].items()), network._model.verifier.rules("s2")
    updates = [
        Update(UpdateKind.INSERT, route(0x0B000000, 1, 8)),
        Update(UpdateKind.MODIFY, route(0x0A000002, 3)),
    ]
    verdict = network.apply("s2", updates)
    assert verdict.blocked
    assert verdict.violations[0].change.update == updates[1]
    assert "routes: ip.dst=10.0.0.2/32 => forward(port=3)   (this change)" in describe(verdict)
    assert sorted(network.switches["s2"].items()) == sorted(before)
    assert network._model.verifier.rules("s2") == rules

    assert network.apply("s2", updates, force=True).violations
    assert network.predict(H1, frame())[0].fate is Fate.LOOP
    assert network.apply("s2", [Update(UpdateKind.DELETE, route(0x0A000002, 0))]).resolved


@pytest.mark.parametrize(
    ("kind", "item", "code"),
    [
        (UpdateKind.INSERT, route(0x0A000002, 3), "ALREADY_EXISTS"),
        (UpdateKind.DELETE, route(0x0A000009, 3), "NOT_FOUND"),
        (UpdateKind.MODIFY, route(0x0A000002, 512), "INVALID_ARGUMENT"),
        (UpdateKind.INSERT, Entry("routes", None, "drop"), "INVALID_ARGUMENT"),
        (UpdateKind.INSERT, Multicast(0), "INVALID_ARGUMENT"),
    ],
)
def test_a_bad_update_undoes_those_before_it(build, kind, item, code):
    network = build(ROUTE, invariants=[])
    with pytest.raises(EntryError) as refusal:
        network.apply("s1", [Update(UpdateKind.INSERT, route(0x0B000000, 1, 8)), Update(kind, item)])
    assert (refusal.value.code, refusal.value.index, network.switches["s1"].entry_count) == (code, 1, 3)


def test_a_finding_outlives_another_program(build):
    network = build(ROUTE, invariants=isolation("ip"))
    other = build(ROUTE + "acl()").switches["s3"]
    (standing,) = network.violations
    verdict = network.replace("s3", other.program, other.items())
    assert (verdict.violations, verdict.resolved) == ((), ())
    assert [one.id for one in network.violations] == [standing.id]
    doubts = network.replace("s3", None, cause="it can't be reached").violations
    assert [(one.certain, "it can't be reached" in one.message) for one in doubts] == [(False, True)]


def test_ways_keep_entries_apart_that_forward_alike(build):
    more = [entry("routes", {"ip.dst": [f"10.{n}.0.0", 16]}, "forward", port=1) for n in (1, 2)]
    network = build(ROUTE + "acl()", only_on("s1", *more))
    ways = [
        way for way in network.ways(H1, network.packets("udp,nw_dst=10.0.0.0/14")) if way.fate is Fate.EXIT
    ]
    found = {str(way.packets): network.switches["s1"].describe(way.hops[0].entries[0]) for way in ways}
    assert len(found) == 5
    assert found["udp,nw_dst=10.2.0.0/16"] == "routes: ip.dst=10.2.0.0/16 => forward(port=1)"


@pytest.mark.parametrize(("count", "certain"), [(200, True), (300, False)])
def test_a_program_with_too_many_tables_is_undecided(build, count, certain):
    tables = TABLES | {f"t{at}": "ip.tos:exact | drop nothing" for at in range(count)}
    source = Source(ROUTE + "\n".join(f"t{at}()" for at in range(count)), ACTIONS, tables)
    assert [one.certain for one in build(source, invariants=isolation("ip")).violations] == [certain]


@pytest.mark.parametrize(
    ("ingress", "expected"),
    [
        ("if ip.valid:\n  routes()\n  if ip.ttl > 1: acl()", [("isolation", True), ("acl", True)]),
        (ROUTE + "acl()\nif ip.valid and ip.ttl <= 1: mark_to_drop(std)", []),
    ],
)
def test_an_expired_packet_may_be_lost_but_not_slip_past_a_filter(build, ingress, expected):
    deny = entry("acl", {"ip.proto": [6, 255], "tcp.dport": [0, 65535]}, "drop", 1)
    rules = [{"deny": "tcp"}, {"permit": "udp,nw_dst=10.0.0.2"}]
    acl = {
        "check": "acl",
        "from": "h1",
        "rules": rules,
        "deliver": True,
        "match": ["tcp", rules[1]["permit"]],
    }
    network = build(ingress, only_on("s1", deny), ["loop", "blackhole", *isolation("tcp"), acl])
    assert not network.violations
    found = network.expired_violations()
    assert list(dict.fromkeys((one.invariant, one.certain) for one in found)) == expected
    assert all(one.example.get("nw_ttl")[0] <= 1 for one in found)
