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
