"""Networks to alter, and the test target that runs them."""

import json
import shutil
from contextlib import contextmanager
from ipaddress import IPv4Address
from random import Random

import dpkt

from bench import p4_program
from bench.p4_networks import Fabric
from bench.p4_paths import Cable
from veriproxy.p4.paths.plan import make_plan
from veriproxy.p4.paths.prober import Pace, Prober
from veriproxy.p4.paths.reading import Reader
from veriproxy.p4.tutorial import read_network

AT_ONCE = Pace(rate=1e9, wait=0)  # the target in this process answers before `send` returns


def stock(data, folder):
    """A copy of the tutorial's network."""
    shutil.copytree(data / "p4" / "mri-stock", folder, dirs_exist_ok=True, copy_function=shutil.copyfile)
    (folder / "veriproxy.yaml").write_text("invariants: []\n")  # it has black holes: unused addresses
    return folder


def paper(folder, shape, rules=40, seed=0):
    fabric = Fabric(shape, rules, Random(seed))
    fabric.write(folder)
    return fabric


@contextmanager
def edited(path):
    document = json.loads(path.read_text())
    yield document
    path.write_text(json.dumps(document))


def edited_program(folder):
    return edited(folder / p4_program.BMV2_JSON)


def steps(program, action):
    return next(one["primitives"] for one in program["actions"] if one["name"].endswith(action))


def assign(target, kind, value):
    return {
        "op": "assign",
        "parameters": [{"type": "field", "value": target}, {"type": kind, "value": value}],
    }


def route(prefix, length, port=None, mac="08:00:00:00:09:00"):
    """An entry of the tutorial's table. Without a port, it drops."""
    entry = {"table": "MyIngress.ipv4_lpm", "match": {"hdr.ipv4.dstAddr": [prefix, length]}}
    if port is None:
        return entry | {"action_name": "MyIngress.drop", "action_params": {}}
    return entry | {"action_name": "MyIngress.ipv4_forward", "action_params": {"dstAddr": mac, "port": port}}


def trace(swid):
    """The entry that gives a switch its id. With None, the switch adds no record."""
    entry = {"table": "MyEgress.swtrace", "default_action": True}
    if swid is None:
        return entry | {"action_name": "NoAction", "action_params": {}}
    return entry | {"action_name": "MyEgress.add_swtrace", "action_params": {"swid": swid}}


def alter(folder, switch, entry):
    """Adds an entry to a runtime file, in place of one with its match."""
    with edited(folder / f"{switch}-runtime.json") as runtime:
        place = entry["table"], entry.get("match")
        kept = [one for one in runtime["table_entries"] if (one["table"], one.get("match")) != place]
        runtime["table_entries"] = [*kept, entry]


def packet(source, target, vlan=None):
    """As the tutorial's sender makes it."""
    udp = dpkt.udp.UDP(sport=1234, dport=4321, ulen=11, data=b"Ok!")
    ends = {"src": IPv4Address(source).packed, "dst": IPv4Address(target).packed}
    ip = dpkt.ip.IP(hl=6, p=17, opts=b"\x1f\x04\0\0", data=udp, **ends)
    tag = b"" if vlan is None else b"\x81\0" + vlan.to_bytes(2)
    return b"\xff" * 6 + b"\x08\0\0\0\1\1" + tag + b"\x08\0" + bytes(ip)


def save(path, frames, linktype=1):
    with path.open("wb") as file:
        dpkt.pcap.Writer(file, linktype=linktype).writepkts((0, frame) for frame in frames)
    return path


def probing(folder, target, sources, sinks, match="", pace=AT_ONCE):
    """The plan, and a prober that is joined to the target."""
    reader, cables = Reader(read_network(folder)), {}
    hosts = {host.name: host for host in reader.network.topology.hosts}
    plan = make_plan(reader, [hosts[one] for one in sources], [hosts[one] for one in sinks], match)
    for name in {*sources, *sinks}:
        Cable(target, name, cables)
    senders, collectors = ({hosts[one].at: cables[one] for one in ends} for ends in (sources, sinks))
    return plan, Prober(reader, plan, senders, collectors, pace)
