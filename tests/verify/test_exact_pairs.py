"""Small networks whose violations are known exactly. Each once showed a disagreement with the reference."""

from veriproxy.model.change import parse_change
from veriproxy.model.match import Match
from veriproxy.model.packets import PacketSet
from veriproxy.model.topology import Link, Port, Topology
from veriproxy.verify.verifier import Verifier

A_TO_B, B_TO_A = Link(Port("a", 1), Port("b", 2)), Link(Port("b", 1), Port("a", 2))


def loaded(*lines: str, links: tuple[Link, ...] = (), vlan_limit: int = 1) -> Verifier:
    verifier = Verifier(Topology({"a": 1, "b": 2}, links, vlan_limit=vlan_limit))
    verifier.load(map(parse_change, ("a port 3 up", *lines)))
    return verifier


def test_packets_that_lack_a_rewritten_field_still_take_the_bucket():
    verifier = loaded(
        "a group add group_id=1,type=select,bucket=mod_nw_dst:10.0.0.1,output:9,bucket=controller",
        "a add actions=group:1",
    )
    assert verifier._pairs("blackhole") == {Port("a", 3): PacketSet(Match())}


def test_a_drop_rule_reached_from_the_action_set_accounts_for_the_packet():
    verifier = loaded("a add actions=output:9,write_actions(resubmit(,1))", "a add table=1,actions=drop")
    assert not verifier.violations


def test_a_drop_rule_outweighs_an_output_that_was_skipped():
    verifier = loaded(
        "a add in_port=3,actions=output:1",
        "b add actions=output:2,goto_table:1",
        "b add table=1,actions=drop",
        links=(A_TO_B,),
    )
    assert not verifier.violations


def test_a_header_whose_second_tag_a_cycle_replaces_is_not_on_the_cycle():
    verifier = loaded(
        "a add actions=pop_vlan,pop_vlan,mod_vlan_vid:5,output:1",
        "b add actions=output:1",
        links=(A_TO_B, B_TO_A),
        vlan_limit=2,
    )
    circling, one_tag = verifier._pairs("loop")["b", 2, 1], Match.parse("dl_vlan=5")
    assert one_tag in circling
    assert one_tag.with_field("vlan_tci1", 0x1007) not in circling


def test_a_pipeline_that_returns_through_conntrack_for_ever_is_a_loop():
    verifier = loaded(
        "a add ip,actions=ct(table=1)",
        "a add table=1,ip,nw_dst=10.0.0.1,actions=ct(table=0)",
        "a add table=1,priority=1,ip,actions=ct(table=2)",
        "a add table=2,actions=controller",
    )
    assert verifier._pairs("loop") == {("a", 3, None): PacketSet("ip,nw_dst=10.0.0.1")}


def test_a_rule_for_a_port_sends_no_fragment_into_a_black_hole():
    verifier = loaded(
        "a add in_port=3,tcp,tp_dst=22,actions=output:1",
        "b add ip,nw_frag=no,actions=controller",
        links=(A_TO_B,),
    )
    assert not verifier.violations


def test_a_label_without_a_bottom_of_stack_is_still_one_label():
    verifier = loaded("a port 4 up", "a add mpls,actions=push_mpls:0x8847,output:4")
    (outcome,) = verifier.trace("a:3", "mpls,mpls_label=5")
    assert outcome.fate == "exit"


def test_a_loops_example_traces_as_a_loop_where_rules_match_the_ttl():
    verifier = loaded(
        "a add priority=1,ip,actions=dec_ttl,output:1",
        "a add priority=2,ip,nw_ttl=1,actions=controller",
        "b add ip,actions=output:1",
        links=(A_TO_B, B_TO_A),
    )
    finding = next(one for one in verifier.violations if one.invariant == "loop" and one.certain)
    (outcome,) = verifier.trace(Port(finding.path[0].switch, finding.path[0].in_port), finding.example)
    assert (outcome.fate, len(outcome.hops), outcome.back_at) == ("loop", 2, 0)


def test_a_loop_that_pushes_and_pops_a_label_names_no_label():
    verifier = loaded(
        "a add ip,actions=push_mpls:0x8847,output:1",
        "b add mpls,actions=pop_mpls:0x0800,output:1",
        links=(A_TO_B, B_TO_A),
    )
    assert verifier._pairs("loop")["a", 2, 1] == PacketSet("ip")


def test_a_select_group_without_buckets_loses_its_packets():
    verifier = loaded("a group add group_id=1,type=select", "a add ip,actions=group:1")
    assert verifier._pairs("blackhole") == {Port("a", 3): PacketSet("ip")}


def test_the_trace_of_a_flood_on_a_mesh_is_cut_short():
    names = [f"s{index}" for index in range(1, 9)]
    links = [Link(Port(a, int(b[1])), Port(b, int(a[1]))) for a in names for b in names if a != b]
    verifier = Verifier(Topology(dict.fromkeys(names), tuple(links)), [])
    verifier.load(["s1 port 1 up", *(f"{name} add actions=flood" for name in names)])
    *shown, rest = verifier.trace("s1:1", "ip")
    assert any(outcome.fate == "loop" for outcome in shown)
    assert rest.fate == "unknown" and "50,000 hops" in rest.cause
