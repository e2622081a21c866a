"""A fat-tree of 80 switches and 128 hosts, and the rules that three kinds of controller give it."""

import random
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

from bench.baseline import yardstick
from bench.common import SEED, BenchError, Settings, time_updates
from bench.results import Table
from veriproxy import Host, Link, Port, Topology, Verifier
from veriproxy.formats.batch import Batch
from veriproxy.model.change import parse_change
from veriproxy.model.records import pack

PODS, HALF = 8, 4  # a switch has PODS ports: those up to HALF lead down, and a core's all do
FLOWS = 10_000
MACHINES = 2_000
_SIDE = range(HALF)
_BATCH = 256


@dataclass(frozen=True, slots=True)
class Server:
    """A host, by its place in the tree."""

    pod: int
    edge: int
    slot: int

    @property
    def switch(self) -> str:
        return f"e{self.pod}-{self.edge}"

    @property
    def port(self) -> int:
        return self.slot + 1

    @property
    def name(self) -> str:
        return f"h{self.pod}-{self.edge}-{self.slot}"

    @property
    def ip(self) -> str:
        return f"10.{self.pod}.{self.edge}.{self.slot + 2}"

    @property
    def mac(self) -> str:
        return f"02:00:00:{self.pod:02x}:{self.edge:02x}:{self.slot:02x}"


SERVERS = tuple(Server(*place) for place in product(range(PODS), _SIDE, _SIDE))


def topology() -> Topology:
    """Switches are named eP-N (edge) and aP-N (aggregation) in pod P, and cN-M (core)."""
    cables = []
    for pod, one, other in product(range(PODS), _SIDE, _SIDE):
        cables.append((Port(f"e{pod}-{one}", HALF + 1 + other), Port(f"a{pod}-{other}", one + 1)))
        cables.append((Port(f"a{pod}-{one}", HALF + 1 + other), Port(f"c{one}-{other}", pod + 1)))
    links = tuple(Link(*ends) for cable in cables for ends in (cable, cable[::-1]))
    hosts = tuple(Host(one.name, Port(one.switch, one.port), one.ip, one.mac) for one in SERVERS)
    return Topology(dict.fromkeys(link.source.switch for link in links), links, hosts)


def routes() -> Iterator[str]:
    """One table of destination prefixes. A packet goes up by a port that depends on its switch."""
    for server in SERVERS:
        yield f"{server.switch} add priority=32,ip,nw_dst={server.ip} actions=output:{server.port}"
    for pod, one in product(range(PODS), _SIDE):
        yield f"e{pod}-{one} add priority=24,ip,nw_dst=10.{pod}.{one}.0/24 actions=drop"
        yield f"e{pod}-{one} add priority=8,ip,nw_dst=10.0.0.0/8 actions=output:{HALF + 1 + one}"
        yield f"a{pod}-{one} add priority=16,ip,nw_dst=10.{pod}.0.0/16 actions=drop"
        yield f"a{pod}-{one} add priority=8,ip,nw_dst=10.0.0.0/8 actions=output:{HALF + 1 + pod % HALF}"
        for other in _SIDE:
            yield f"a{pod}-{one} add priority=24,ip,nw_dst=10.{pod}.{other}.0/24 actions=output:{other + 1}"
            yield f"c{one}-{other} add priority=16,ip,nw_dst=10.{pod}.0.0/16 actions=output:{pod + 1}"
    for one, other in product(_SIDE, _SIDE):
        yield f"c{one}-{other} add priority=0 actions=drop"


def exact_match(flows: int) -> tuple[list[str], list[str]]:
    """The start and the updates of a reactive controller: a rule for each TCP connection at each hop."""
    chance = random.Random(SEED)
    rules = []
    for number in range(flows):
        source, target = chance.sample(SERVERS, 2)
        match = (
            f"tcp,vlan_tci=0,dl_src={source.mac},dl_dst={target.mac},nw_src={source.ip},nw_dst={target.ip},"
            f"nw_tos=0,tp_src={1024 + number},tp_dst={chance.choice((22, 80, 443))}"
        )
        for switch, in_port, out_port in reversed(_path(source, target, *chance.choices(_SIDE, k=2))):
            rules.append((switch, f"priority=100,in_port={in_port},{match}", f"output:{out_port}"))
    start = [f"{switch} add priority=0 actions=CONTROLLER:128" for switch in topology().switches]
    return start, _add_then_delete(rules)


def multi_table(machines: int) -> tuple[list[str], list[str]]:
    """A routed fabric: an ACL, then routes that rewrite MACs, then a MAC table. Select groups lead up.

    The updates give each virtual machine an address outside its rack's subnet, which takes 23 rules.
    """
    start = []
    for switch in topology().switches:
        start += [
            f"{switch} add table=0,priority=20,tcp,tp_dst=23 actions=drop",
            f"{switch} add table=0,priority=10,ip actions=goto_table:1",
            f"{switch} add table=0,priority=0 actions=drop",
        ]
        for port in range(1, PODS + 1):
            start.append(f"{switch} add table=2,priority=10,dl_dst={_next_hop(port)} actions=output:{port}")
        if switch[0] == "c":
            start.append(f"{switch} add table=1,priority=0 actions=drop")
            continue
        ups = range(HALF + 1, PODS + 1)
        buckets = ",".join(f"bucket=actions=set_field:{_next_hop(up)}->eth_dst,output:{up}" for up in ups)
        start.append(f"{switch} group add group_id=1,type=select,{buckets}")
        start.append(f"{switch} add table=1,priority=1,ip actions=dec_ttl,group:1")
        start += [f"{switch} add table=1,priority=2,in_port={up} actions=drop" for up in ups]
    chance = random.Random(SEED)
    rules = []
    for number in range(machines):
        server, high, low = chance.choice(SERVERS), *divmod(number, 256)
        mac, route = f"06:00:00:00:{high:02x}:{low:02x}", f"table=1,priority=32,ip,nw_dst=172.16.{high}.{low}"
        rules.append((server.switch, f"table=0,priority=30,udp,nw_dst=172.16.{high}.{low}", "drop"))
        rules.append((server.switch, f"table=2,priority=10,dl_dst={mac}", f"output:{server.port}"))
        hops = [(server.switch, mac)]
        hops += [(f"a{server.pod}-{one}", _next_hop(server.edge + 1)) for one in _SIDE]
        hops += [(f"c{one}-{other}", _next_hop(server.pod + 1)) for one, other in product(_SIDE, _SIDE)]
        rules += [(switch, route, f"dec_ttl,set_field:{to}->eth_dst,goto_table:2") for switch, to in hops]
    return start, _add_then_delete(rules)


def batches_of(lines: Sequence[str], verifier: Verifier) -> Iterator[Batch]:
    for start in range(0, len(lines), _BATCH):
        some = lines[start : start + _BATCH]
        records = b"".join(pack(parse_change(line), verifier._switch_id) for line in some)
        yield Batch(records, len(some), (start + len(some)) / len(lines))


def load_clean(verifier: Verifier, lines: Sequence[str]) -> None:
    """A standing violation would mean that the workload isn't the one described."""
    verifier.load(lines)
    if verifier.violations:
        raise BenchError(f"the starting network has a violation: {verifier.violations[0].message}")


def fat_tree(settings: Settings) -> Table:
    """Exact-match and multi-table rules on a fat-tree."""
    columns = ("Workload", "Updates", "Mean µs", "Over baseline", "99% µs", "Reports")
    base = yardstick(settings)
    table = Table(f"Loops and black holes, on 80 switches. The baseline took {base:.2f} µs.", columns)
    workloads = {
        "exact match": exact_match(settings.scaled(FLOWS)),
        "multi-table": multi_table(settings.scaled(MACHINES)),
    }
    for name, (start, updates) in workloads.items():
        verifier = Verifier(topology())
        load_clean(verifier, start)
        timing = time_updates(verifier, batches_of(updates, verifier), settings.patience)
        table.rows.append((name, timing.count, timing.mean, timing.mean / base, timing.p99, timing.reports))
    return table


def _next_hop(port: int) -> str:
    return f"0a:00:00:00:00:{port:02x}"


def _path(source: Server, target: Server, aggregate: int, core: int) -> list[tuple[str, int, int]]:
    """Each hop's switch, ingress port and egress port."""
    if source.switch == target.switch:
        return [(source.switch, source.port, target.port)]
    middle = [(f"a{source.pod}-{aggregate}", source.edge + 1, target.edge + 1)]
    if source.pod != target.pod:
        middle = [
            (f"a{source.pod}-{aggregate}", source.edge + 1, HALF + 1 + core),
            (f"c{aggregate}-{core}", source.pod + 1, target.pod + 1),
            (f"a{target.pod}-{aggregate}", HALF + 1 + core, target.edge + 1),
        ]
    up = HALF + 1 + aggregate
    return [(source.switch, source.port, up), *middle, (target.switch, up, target.port)]


def _add_then_delete(rules: Sequence[tuple[str, str, str]]) -> list[str]:
    """Rules come nearest to their destination first, and go in the opposite order, so no step is unsafe."""
    adds = [f"{switch} add {selector} actions={actions}" for switch, selector, actions in rules]
    return adds + [f"{switch} delete_strict {selector}" for switch, selector, _ in reversed(rules)]
