"""Probes, on the test target in this process."""

from dataclasses import replace
from random import Random

import dpkt
import pytest

from bench import p4_paths, p4_program
from bench.p4_networks import PAPERS, SINK, Route, Shape, entry, fat_tree, grid
from bench.results import Table
from tests.p4.paths import bed
from tests.p4.paths.bed import AT_ONCE, alter, probing, route
from tests.p4.target import Network
from veriproxy import InputError, Port
from veriproxy.p4.paths.plan import make_plan, start_plan
from veriproxy.p4.paths.prober import Prober
from veriproxy.p4.paths.reading import Reader
from veriproxy.p4.tutorial import read_network


@pytest.fixture
def stock(data, tmp_path):
    return bed.stock(data, tmp_path)


def named(result):
    return sorted((group.fault.kind, *group.fault.switches) for group in result.faults)


class Filtered:
    """A target of which only some arrivals get to the collector."""

    def __init__(self, target, keep):
        self.target, self.keep = target, keep

    def send(self, host, frame):
        return filter(self.keep, self.target.send(host, frame))


@pytest.mark.parametrize("name", p4_paths.SHAPES)
def test_the_papers_experiment_locates_every_fault_and_nothing_else(name):
    table = Table("", p4_paths.COLUMNS)
    sources = len(p4_paths.SHAPES[name].sources)
    p4_paths.measure(name, 200 * sources, AT_ONCE, table, whole=False)
    row = dict(zip(table.columns, table.rows[0], strict=True))
    assert (row["Located"], row["False"], row["Silent: found"]) == (20 * sources, 0, 6 * sources)


def test_probes_hit_every_rule_and_take_every_path_that_the_source_can(tmp_path):
    fabric = bed.paper(tmp_path, grid(3), 200)
    target, hits = Network.load(tmp_path), []
    plan, prober = probing(tmp_path, Filtered(target, lambda one: not hits.append(one.hops)), ["h1"], [SINK])
    result = prober.run()
    ways = [fabric.path(fabric.sources["h1"], flow) for flow in range(fabric.flows)]
    rules = {(one.at.switch, one.rule) for way in ways for one in way}
    assert {(hop.switch, hop.hits[0][1].parameters[2]) for hops in hits for hop in hops} == rules
    assert plan.paths == len({tuple(one.at for one in way) for way in ways})
    assert (named(result), result.sent, len(result.confirmed)) == ([], fabric.flows, len(rules))


def test_probes_leave_while_others_are_being_chosen(tmp_path):
    fabric, cables, sizes, told = bed.paper(tmp_path, fat_tree(3), 100), {}, [], []
    reader = Reader(read_network(tmp_path))
    *sources, sink = sorted(reader.network.topology.hosts, key=lambda host: host.name)
    plan = start_plan(reader, sources, [sink])
    target = Filtered(Network.load(tmp_path), lambda _: not sizes.append(len(plan.probes)))
    senders = {host.at: p4_paths.Cable(target, host.name, cables) for host in sources}
    prober = Prober(reader, plan, senders, {sink.at: p4_paths.Cable(target, SINK, cables)}, AT_ONCE)
    result = prober.run(planned=lambda: told.append(len(plan.probes)))
    whole = make_plan(reader, sources, [sink])
    assert sizes[0] < len(whole.probes) == 3 * fabric.flows
    assert (told, result.sent, result.confirmed) == ([len(whole.probes)], len(whole.probes), whole.rules)
    assert (plan.paths, named(result)) == (whole.paths, [])


def test_a_probe_is_the_papers_packet_between_the_hosts_own_addresses(stock):
    plan, _ = probing(stock, None, ["h1"], ["h2"])
    (probe,) = plan.probes
    packet = dpkt.ethernet.Ethernet(probe.trail.frame).ip
    assert (packet.src, packet.dst, packet.opts) == (b"\n\0\1\1", b"\n\0\2\2", b"\x1f\4\0\0")
    assert (packet.udp.sport, packet.udp.dport, packet.len) == (1234, 4321, len(packet))
    assert dpkt.in_cksum(probe.trail.frame[14:38]) == 0


def test_all_hosts_can_send_and_collect_at_once(stock):
    hosts = ["h1", "h11", "h2", "h22", "h3"]
    plan, prober = probing(stock, Network.load(stock), hosts, hosts)
    result = prober.run()
    assert (named(result), len(result.arrived), len(plan.rules), result.confirmed) == ([], 25, 11, plan.rules)


@pytest.mark.parametrize(
    ("switch", "altered", "faults"),
    [
        ("s1", route("10.0.2.0", 24, 4), [("suboptimal_routing", "s1")]),
        ("s2", route("10.0.2.2", 32, 1), [("suboptimal_routing", "s2")]),
        ("s1", route("10.0.2.0", 24, 3), [("wrong_rewrite", "s1")]),
        ("s2", route("10.0.2.2", 32, 2), [("wrong_rewrite", "s2")]),
        ("s2", route("10.0.2.2", 32), [("unexpected_total_drop", "s2")]),
        ("s2", route("10.0.2.2", 32, 3), [("unexpected_total_drop", "s2")]),  # a loop
        ("s1", route("10.0.2.0", 24), [("unexpected_total_drop", "s1", "s2")]),  # nothing clears s2
    ],
)
def test_an_altered_entry_is_located_from_the_other_probes(stock, switch, altered, faults):
    target = Network.load(stock)
    target.switches[switch].write(altered)
    assert named(probing(stock, target, ["h1"], ["h2", "h22", "h3"])[1].run()) == faults


def test_probes_that_add_no_rule_are_sent_if_they_tell_two_entries_apart(tmp_path):
    """s1 splits the packets by VLAN and s2 by subnet, so two probes would cover all four entries."""
    fabric = bed.paper(tmp_path, Shape(((1, 2),), (1,), 2), 3)
    for switch in ("s1", "s2"):
        with bed.edited(tmp_path / f"{switch}-runtime.json") as runtime:
            del runtime["table_entries"][1:]
    own = tmp_path / "build" / "untagged.json"
    own.write_bytes((tmp_path / p4_program.BMV2_JSON).read_bytes())
    with bed.edited(own) as program:
        program["pipelines"][0]["tables"][0]["key"][1]["mask"] = "0x0000"
    with bed.edited(tmp_path / "s2-runtime.json") as runtime:
        runtime["bmv2_json"] = "build/untagged.json"
    entries = []
    for number in (1, 2):
        for at, out, prefix, vlan in (
            (fabric.sources["h1"], 1, ["172.16.0.0", 23], number),
            (Port("s2", 1), fabric.sink.number, [f"172.16.{number - 1}.0", 24], 0),
        ):
            made = entry(Route(at, 0, out, number))
            made["match"] |= {"hdr.ipv4.dstAddr": prefix, "hdr.dot1q.vlan": vlan}
            alter(tmp_path, at.switch, made)
            entries.append((at.switch, made))
    target = Network.load(tmp_path)
    _, prober = probing(tmp_path, target, ["h1"], [SINK])
    for switch, made in entries:
        target.switches[switch].delete(made)
        assert named(prober.run()) == [("unexpected_total_drop", switch)]
        target.switches[switch].write(made)


def test_a_second_source_leaves_a_link_suspect_that_nothing_else_crosses(stock):
    target = Network.load(stock)
    target.switches["s1"].write(route("10.0.2.0", 24))
    (group,) = probing(stock, target, ["h1", "h3"], ["h2", "h22", "h11"])[1].run().faults
    assert (group.fault.switches, group.count) == (("s1", "s2"), 2)


def test_a_dead_switch_or_link_is_one_fault(tmp_path):
    fabric = bed.paper(tmp_path, grid(3), 200)
    target = Network.load(tmp_path)
    _, prober = probing(tmp_path, target, ["h1"], [SINK])
    near = next(near for near, far in fabric.peers.items() if (near.switch, far.switch) == ("s5", "s6"))
    del target.links["s5", near.number]
    assert named(prober.run()) == [("unexpected_total_drop", "s5", "s6")]
    target.switches["s5"].install(None)
    assert named(prober.run()) == [("unexpected_total_drop", "s5")]


def test_if_nothing_arrives_every_switch_is_a_suspect(stock):
    result = probing(stock, Filtered(Network.load(stock), lambda _: False), ["h1"], ["h2", "h3"])[1].run()
    (group,) = result.faults
    assert (sorted(group.fault.switches), result.sent) == (["s1", "s2", "s3"], 2 * AT_ONCE.attempts)
    assert "check the interfaces" in group.fault.message


def test_loss_is_no_fault_until_it_repeats(tmp_path):
    fabric, chance = bed.paper(tmp_path, fat_tree(), 500), Random(0)
    target = Network.load(tmp_path)
    _, prober = probing(tmp_path, Filtered(target, lambda _: chance.random() > 0.2), ["h1"], [SINK])
    result = prober.run()
    assert (named(result), len(result.arrived), result.repeated > 0) == ([], fabric.flows, True)


def test_other_traffic_and_an_earlier_rounds_probes_are_ignored(stock):
    target, frames = Network.load(stock), []

    class Replaying:
        def send(self, host, frame):
            if not frames:
                frames.extend(
                    (*target.send(host, frame), *target.send(host, bed.packet("10.0.1.1", "10.0.2.2")))
                )
            return frames

    _, prober = probing(stock, Replaying(), ["h1"], ["h2"])
    assert (named(prober.run()), named(prober.run())) == ([], [("unexpected_total_drop", "s1", "s2")])


def test_a_match_narrows_the_probes(tmp_path):
    fabric = bed.paper(tmp_path, grid(2))
    plan, _ = probing(tmp_path, None, ["h1"], [SINK], "hdr.dot1q.vlan=20")
    assert [one.trail.frame[14:16] for one in plan.probes] == [b"\0\x14"] * (fabric.flows // 5)


def test_a_match_on_no_field_is_named(stock):
    with pytest.raises(InputError, match="--match: no program has the field"):
        probing(stock, None, ["h1"], ["h2"], "hdr.dot1q.vid=3")


def test_a_faults_example_as_a_match_probes_that_flow_again(tmp_path):
    fabric = bed.paper(tmp_path, grid(2))
    target, (seeded,) = Network.load(tmp_path), fabric.faults(PAPERS, 1, Random(0))
    target.switches[seeded.right.at.switch].write(entry(seeded.wrong))
    (group,) = probing(tmp_path, target, ["h1"], [SINK])[1].run().faults
    plan, prober = probing(tmp_path, target, ["h1"], [SINK], str(group.fault.example))
    assert (len(plan.probes), [one.fault for one in prober.run().faults]) == (1, [group.fault])


def test_a_match_can_make_them_tcp(stock):
    plan, prober = probing(stock, Network.load(stock), ["h1"], ["h2"], "tcp,tp_dst=22")
    assert dpkt.ethernet.Ethernet(plan.probes[0].trail.frame).ip.tcp.dport == 22
    assert prober.run().confirmed == plan.rules


def test_hosts_that_the_model_keeps_apart_get_no_probe(stock):
    alter(stock, "s1", route("10.0.2.2", 32))
    plan, _ = probing(stock, None, ["h1"], ["h2"])
    assert (plan.probes, plan.notes) == ([], ["By the model, no probe from h1 reaches h2."])


def test_where_a_switch_chooses_at_random_each_choice_is_probed_and_none_is_a_fault(tmp_path):
    fabric = bed.paper(tmp_path, grid(2), 4)
    own = tmp_path / "build" / "choosing.json"
    own.write_bytes((tmp_path / p4_program.BMV2_JSON).read_bytes())
    with bed.edited(own) as program:
        bounds = ({"type": "hexstr", "value": value} for value in ("0x01", "0x02"))
        port = {"type": "field", "value": ["standard_metadata", "egress_spec"]}
        bed.steps(program, "ipv4_forward")[0] = {
            "op": "modify_field_rng_uniform",
            "parameters": [port, *bounds],
        }
    with bed.edited(tmp_path / "s1-runtime.json") as runtime:
        runtime["bmv2_json"] = "build/choosing.json"
    target = Network.load(tmp_path)
    plan, prober = probing(tmp_path, target, ["h1"], [SINK])
    result = prober.run()
    assert (plan.paths, named(result), result.confirmed) == (2, [], plan.rules)
    target.switches["s3"].write(entry(replace(fabric.route(fabric.peers[Port("s1", 2)], 0), rule=99)))
    assert named(prober.run()) == [("wrong_rule", "s3")]
