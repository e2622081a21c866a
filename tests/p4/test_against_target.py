"""Random programs and entries: the interpreter and the engine against the independent target."""

import os
import random
from collections import Counter
from dataclasses import replace

import pytest

from tests.p4 import target
from tests.p4.comparing import compare
from tests.p4.exercises import SWITCHES, entry, frame, write_exercise
from tests.p4.sources import PARSER, Source
from veriproxy import Policy, Port
from veriproxy.p4.entries import Entry, Update, UpdateKind
from veriproxy.p4.network import Network
from veriproxy.p4.switch import Switch
from veriproxy.p4.tutorial import read_network

SEEDS = range(int(os.environ.get("VERIPROXY_P4_SEEDS", 12)))

ACTIONS = """
def forward(port: 9): std.egress_spec = port
def route(port: 9, mac: 48):
    std.egress_spec = port; eth.src = eth.dst; eth.dst = mac; ip.ttl = ip.ttl - 1
def back():
    std.egress_spec = std.ingress_port; meta.a = eth.dst; eth.dst = eth.src; eth.src = meta.a
def swap(): meta.hop = udp.sport; udp.sport = udp.dport; udp.dport = meta.hop
def note(value: 8): meta.a = value
def add(value: 8): meta.b = meta.a + value
def nat(address: 32): ip.dst = address
def mark(value: 8):
    if value > 1: ip.tos = value
def flood(value: 16): std.mcast_grp = value
def mirror(value: 16): clone_ingress_pkt_to_egress(value, 1)
def copy(value: 16):
    if std.instance_type == 0: clone_egress_pkt_to_egress(value, 1)
def wrap(value: 16):
    if not tunnel.valid:
        add_header(tunnel); tunnel.inner = eth.type; tunnel.id = value; eth.type = 0x1212
def unwrap():
    if tunnel.valid:
        eth.type = tunnel.inner; remove_header(tunnel)
def forget(): remove_header(tunnel)
def follow():
    if label[0].valid:
        std.egress_spec = label[0].port
        if label[0].last == 1: eth.type = 0x0800
        pop(label, 1)
def retype(): ip.proto = 6
def spread(value: 8): modify_field_with_hash_based_offset(std.egress_spec, value, five, 2)
def recall(): register_read(meta.b, state, 0)
def stop(): exit()
"""
ANYWHERE = ["note", "add", "nat", "mark", "swap", "wrap", "unwrap", "drop", "stop", "nothing"]
INGRESS = [*ANYWHERE, *["forward", "route"] * 4, "back", "flood", "mirror", "follow"]
DOUBTFUL = ["forget", "retype", "spread", "recall"]
SMALL = [0, 1, 2, 3]
VALUES = {
    "ip.dst": [0x0A000001, 0x0A000002, 0x0A000003, 0x0A000100, 0],
    "ip.proto": [6, 17, 0],
    "eth.type": [0x0800, 0x1212, 0x1234],
    **dict.fromkeys(["tcp.dport", "udp.dport"], (0, 22, 53, 1024)),
    **dict.fromkeys(["ip.tos", "tunnel.id", "meta.a", "meta.b", "std.ingress_port", "label[0].port"], SMALL),
    "tunnel.valid": [0, 1],
}
CONDITIONS = [
    *("ip.valid", "not tunnel.valid", "udp.valid or tcp.valid", "udp.valid and udp.dport < 100"),
    *("ip.valid and ip.tos + 1 >= 3", "meta.a != meta.b", "(meta.a ^ 1) << 1 > meta.b", "eth.type != 0x1212"),
    *("std.ingress_port == 1", "ip.valid and (ip.dst & 1) == 0", "(meta.a if ip.valid else 2) - 1 < 1"),
]
EGRESS_CONDITIONS = ["std.egress_port == std.ingress_port", "std.egress_rid == 1", "std.instance_type != 0"]


def random_source(rng, doubtful):
    tables = {}

    def table(actions, more_keys=()):
        keys = rng.sample([*VALUES, *more_keys], rng.choice([0, 1, 1, 1, 2, 2]))
        kinds = [rng.choice(["exact", "exact", "ternary", "range", "optional"]) for _ in keys]
        kinds[:1] = ["lpm"] if keys and rng.random() < 0.4 else kinds[:1]
        chosen = dict.fromkeys(rng.sample(actions, 3) + rng.sample(DOUBTFUL, doubtful))
        default = rng.choice(["nothing"] * 5 + ["drop"])
        name = f"t{len(tables)}"
        tables[name] = " ".join(
            [*map("{}:{}".format, keys, kinds), "|", *(one for one in chosen if one != default), default]
        )
        return f"{name}()"

    def control(actions, conditions, count, more_keys=()):
        lines = []
        for _ in range(count):
            first, second = table(actions, more_keys), table(actions, more_keys)
            test = rng.choice([*conditions, *[first] * 3])
            lines += [f"if {test}: {second}"] if test == first else [f"if {test}: {first}", f"else: {second}"]
        return "\n".join(lines)

    ingress = f"std.egress_spec = {rng.choice([1, 1, 2])}\n" + control(INGRESS, CONDITIONS, rng.randint(1, 2))
    egress = control(
        [*ANYWHERE, "copy"], CONDITIONS + EGRESS_CONDITIONS * 3, rng.randint(0, 1), ["std.egress_port"]
    )
    parser = PARSER if rng.random() < 0.8 else PARSER | {"ip": ("ip", "ip.proto", {17: "udp"})}
    return Source(ingress, ACTIONS, tables, egress, parser), tables


def random_entries(rng, source, tables):
    found = {}
    for name, text in tables.items():
        keys = source.keys(name)
        for priority in rng.sample([1, 2, 3, 70_000, 1 << 30], 4):
            match = {key: random_match(rng, key, kind, width) for key, kind, width in keys}
            action = rng.choice(text.split("|")[1].split())
            choices = {"port": [1, 1, 1, 2, 3, 4], "address": VALUES["ip.dst"]}
            params = {one: rng.choice(choices.get(one, SMALL)) for one in source.params(action)}
            ranked = any(kind not in ("exact", "lpm") for _, kind, _ in keys)
            match = match if keys and rng.random() < 0.85 else None
            priority *= bool(ranked and match)
            found[name, str(match), priority] = entry(name, match, action, priority, **params)
    return list(found.values())


def random_match(rng, key, kind, width):
    values, ones = VALUES.get(key, SMALL), (1 << width) - 1
    value = rng.choice(values)
    if kind == "lpm":
        length = max(0, width - rng.choice([0, 1, 8, width]))
        return [value & ~(ones >> length), length]
    if kind == "ternary":
        mask = rng.choice([ones, ones, 1, 2, 0]) & ones
        return [value & mask, mask]
    return sorted([value, rng.choice(values)]) if kind == "range" else value


def random_frame(rng):
    wrapping = rng.choice(
        [{}, {}, {"tunnel": rng.choice(SMALL)}, {"labels": rng.choices([1, 2, 3], k=rng.randint(1, 3))}]
    )
    return frame(
        rng.choice(VALUES["ip.dst"]),
        proto=rng.choice([6, 17, 17, 1]),
        dport=rng.choice(VALUES["udp.dport"]),
        tos=rng.choice(SMALL),
        kind=rng.choice([0x0800] * 7 + [0x0806]),
        **wrapping,
    )


def random_exercise(folder, rng, seed):
    one = random_source(rng, seed % 4 == 3)
    programs = {name: random_source(rng, False) if seed % 6 == 5 else one for name in SWITCHES}

    def replicas(key):
        return lambda _: [
            {
                key: id_,
                "replicas": [
                    {"egress_port": port, "instance": port % 2} for port in rng.sample([1, 1, 2, 4], 2)
                ],
            }
            for id_ in (1, 2)
        ]

    return write_exercise(
        folder,
        {name: source for name, (source, _) in programs.items()} if seed % 6 == 5 else one[0],
        lambda name: random_entries(rng, *programs[name]),
        [],
        multicast_group_entries=replicas("multicast_group_id"),
        clone_session_entries=replicas("clone_session_id"),
    )


def test_the_model_forwards_as_the_target_does(tmp_path):
    results = Counter()
    for seed in SEEDS:
        rng = random.Random(seed)
        folder = random_exercise(tmp_path / str(seed), rng, seed)
        network, real = read_network(folder), target.Network.load(folder)
        for _ in range(12):
            at, sent = Port(rng.choice(SWITCHES), 1), random_frame(rng)
            try:
                results[compare(network, real, at, sent)] += 1
            except AssertionError as error:
                error.add_note(f"seed {seed}: {sent.hex()} at {at}")
                raise
    assert results["certain"] > 4 * results["uncertain"]


@pytest.mark.parametrize("seed", SEEDS[: len(SEEDS) // 4])
def test_updates_leave_what_a_fresh_load_finds(tmp_path, seed):
    rng = random.Random(seed)
    full = read_network(random_exercise(tmp_path, rng, seed))
    policies = (Policy("loop", action="block" if seed % 2 else "alarm"), Policy("blackhole"))
    config = replace(full.config, policies=policies)
    network = Network(
        full.topology, [Switch(name, one.program) for name, one in full.switches.items()], config
    )
    pool = [(name, item) for name, switch in full.switches.items() for item in switch.items()]
    for name, item in rng.choices(pool, k=30):
        before = list(network.switches[name].items())
        default = isinstance(item, Entry) and item.match is None
        present = any(one is item for one in before)
        kind = UpdateKind.MODIFY if default else UpdateKind.DELETE if present else UpdateKind.INSERT
        foreseen = network.what_if(name, [Update(kind, item)])
        assert network.apply(name, [Update(kind, item)]).blocked == foreseen.blocked
        assert not foreseen.blocked or sorted(map(str, network.switches[name].items())) == sorted(
            map(str, before)
        )
    network.settle()
    switches = [Switch(name, one.program, one.items()) for name, one in network.switches.items()]
    fresh = Network(full.topology, switches, config)
    assert not network.errors
    for check in ("loop", "blackhole"):
        for certain in (True, False):
            assert network._model.verifier._pairs(check, certain) == fresh._model.verifier._pairs(
                check, certain
            )


@pytest.mark.parametrize("by_mac", [False, True])
def test_the_screen_misses_no_loop_of_routers(tmp_path, by_mac):
    """These rules need no exact walk unless the screen suspects them. A route may lead straight back."""
    tables = {"routes": f"ip.dst:exact {'eth.src:exact' * by_mac} | route drop"}
    source = Source("if ip.valid: routes()", ACTIONS, tables)
    folder = write_exercise(tmp_path, source, invariants=["loop"])
    network, real, rng, seen = read_network(folder), target.Network.load(folder), random.Random(1), Counter()
    frames = [dst.to_bytes(6) + src.to_bytes(6) + frame()[12:] for dst in (0, 1) for src in (0, 1)]
    for _ in range(120):
        name, port, mac, source_mac = rng.choice(SWITCHES), rng.choice([1, 2, 3]), *rng.choices([0, 1], k=2)
        match = ((0x0A000002, (1 << 32) - 1), (source_mac, (1 << 48) - 1))[: 1 + by_mac]
        new = Entry("routes", match, "route", (port, mac))
        present = network.switches[name].tables["routes"].get(new)
        network.apply(name, [Update(UpdateKind.MODIFY if present else UpdateKind.INSERT, new)])
        written = entry("routes", {"ip.dst": "10.0.0.2", "eth.src": source_mac}, "route", port=port, mac=mac)
        real.switches[name].write(written)
        loops = any(one.looping for at in SWITCHES for sent in frames for one in real.send((at, 2), sent))
        assert bool(network.violations) == loops
        seen[loops] += 1
    assert min(seen[True], seen[False]) > 10


def test_a_key_from_a_removed_header_is_zero(tmp_path):
    source = Source("remove_header(ip)\nroutes()", ACTIONS, {"routes": "ip.dst:exact | forward drop"})
    folder = write_exercise(tmp_path, source, lambda _: [entry("routes", {"ip.dst": 0}, "forward", port=1)])
    real = target.Network.load(folder)
    assert [one.host for one in real.send("h1", frame())] == ["h1"]
    assert compare(read_network(folder), real, Port("s1", 1), frame()) == "certain"
