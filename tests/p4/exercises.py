"""Writes a triangle of switches as an exercise's folder. Host hN is at port 1 of sN.

Port 2 of each switch leads to the next switch, and port 3 to the one before.
"""

import json
import struct
from ipaddress import IPv4Address

SWITCHES = ("s1", "s2", "s3")
TOPOLOGY = {
    "hosts": {f"h{n}": {"ip": f"10.0.0.{n}/24", "mac": f"08:00:00:00:00:0{n}"} for n in (1, 2, 3)},
    "switches": {name: {"runtime_json": f"{name}.json"} for name in SWITCHES},
    "links": [
        *([f"h{n}", f"s{n}-p1"] for n in (1, 2, 3)),
        *([f"s{n}-p2", f"s{n % 3 + 1}-p3"] for n in (1, 2, 3)),
    ],
}


def entry(table, match, action, priority=0, **params):
    """An item of `table_entries`. With no match, it is the default."""
    chosen = {"default_action": True} if match is None else {"match": match}
    ranked = {"priority": priority} if priority else {}
    return {"table": table, **chosen, "action_name": action, "action_params": params, **ranked}


def routes(switch, table="routes", action="forward"):
    """The shortest way to each host."""
    own = int(switch[1])
    return [entry(table, {"ip.dst": [f"10.0.0.{n}", 32]}, action, port=1 + (n - own) % 3) for n in (1, 2, 3)]


def write_exercise(folder, source, entries=lambda switch: [], invariants=None, **more):
    """`source` may have one for each switch. `entries` and `more` give each switch's lists."""
    (folder / "build").mkdir(parents=True, exist_ok=True)
    (folder / "topology.json").write_text(json.dumps(TOPOLOGY))
    for name in SWITCHES:
        own, stem = (source[name], f"build/{name}") if isinstance(source, dict) else (source, "build/test")
        (folder / f"{stem}.json").write_text(own.text)
        (folder / f"{stem}.p4info.json").write_text(json.dumps(own.p4info))
        files = {"target": "bmv2", "bmv2_json": f"{stem}.json", "p4info": f"{stem}.p4info.json"}
        lists = {key: of(name) for key, of in {"table_entries": entries, **more}.items()}
        (folder / f"{name}.json").write_text(json.dumps(files | lists))
    if invariants is not None:
        (folder / "veriproxy.yaml").write_text(json.dumps({"invariants": invariants}))
    return folder


def frame(dst="10.0.0.2", src="10.0.0.1", proto=17, dport=53, tos=0, tunnel=None, labels=(), kind=0x0800):
    addresses = IPv4Address(src).packed + IPv4Address(dst).packed
    rest = struct.pack("!BB6xBB2x8sHH", 0x45, tos, 64, proto, addresses, 1024, dport) + bytes(range(1, 80))
    if tunnel is not None:
        kind, rest = 0x1212, struct.pack("!HH", kind, tunnel) + rest
    elif labels:
        kind, rest = 0x1234, bytes([*labels[:-1], 0x80 | labels[-1]]) + rest
    return bytes.fromhex("080000000002080000000001") + kind.to_bytes(2) + rest
