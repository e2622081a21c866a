"""Small pipelines at the edges of the specification, each compared with real Open vSwitch."""

import pytest

from tests.verify.real import frames
from tests.verify.real.datapath import CONTROLLER, Copy, Datapath
from veriproxy.lab.ovs import OpenVSwitch
from veriproxy.model.change import PortChange, parse_change
from veriproxy.model.match import Match
from veriproxy.model.topology import Port, PortFlag, ReservedPort, Topology
from veriproxy.verify.verdict import Fate
from veriproxy.verify.verifier import Verifier

PORTS = (1, 2, 3, 4)
ENTRY = Port("s1", 1)
TCP = "tcp,nw_src=10.0.0.1,nw_dst=10.0.0.2,tp_dst=80,nw_ttl=64"

# What each case shows: a packet, then groups and rules.
CASES = {
    "the action set runs after a miss": (TCP, "actions=write_actions(output:2),goto_table:1"),
    "the action set runs after a drop rule": (
        TCP,
        "actions=write_actions(output:2),goto_table:1",
        "table=1,actions=drop",
    ),
    "exit skips the action set": (
        TCP,
        "actions=write_actions(output:2),goto_table:1",
        "table=1,actions=3,exit",
    ),
    "a clone runs a copy of the action set": (
        TCP,
        "actions=write_actions(output:2),goto_table:1",
        "table=1,ip,actions=clone(mod_nw_dst:10.0.0.9,output:3)",
    ),
    "exit in a clone ends the pipeline": (TCP, "actions=clone(2,exit),3"),
    "exit in a bucket ends only the bucket": (
        TCP,
        "group_id=1,type=all,bucket=resubmit(,1),bucket=output:3",
        "actions=group:1,4",
        "table=1,actions=exit,2",
    ),
    "a bucket is an action set": (
        TCP,
        "group_id=1,type=all,bucket=output:2,output:3,mod_vlan_vid:5,push_vlan:0x8100",
        "actions=group:1,4",
    ),
    "an expired TTL ends only its own action list": (
        "tcp,nw_ttl=1",
        "actions=resubmit(,1),3",
        "table=1,ip,actions=dec_ttl,2",
    ),
    "a pop from an empty stack does nothing": (TCP, "ip,actions=pop:nw_dst[],2"),
    "an endless resubmit takes back what was sent": (TCP, "actions=2,resubmit(,0)"),
    "a cycle of groups takes back what was sent": (
        TCP,
        "group_id=1,type=all,bucket=output:2,bucket=group:2",
        "group_id=2,type=indirect,bucket=group:1",
        "actions=3,group:1",
    ),
    "a resubmit that counts down ends": (TCP.replace("64", "5"), "ip,actions=2,dec_ttl,resubmit(,0)"),
    "a fourth label takes back what was sent": (TCP, f"actions=2,{'push_mpls:0x8847,' * 4}3"),
    "a fourth label in a bucket ends only the bucket": (
        TCP,
        "group_id=1,type=all,bucket=push_mpls:0x8847,output:2,bucket=output:3",
        f"actions={'push_mpls:0x8847,' * 3}group:1,4",
    ),
    "a bucket is inserted after the one that is named": (
        TCP,
        "group_id=1,type=ff,bucket=bucket_id:5,watch_port:2,output:2",
        "insert_bucket group_id=1,command_bucket_id=5,bucket=bucket_id:6,output:3",
        "actions=group:1",
    ),
    "a popped label shows the packet under it": (
        TCP,
        "ip,actions=push_mpls:0x8847,2,pop_mpls:0x0800,resubmit(,1)",
        "table=1,tcp,tp_dst=80,actions=dec_ttl,3",
    ),
    "a label hides the packet under it": (
        TCP,
        "ip,actions=push_mpls:0x8847,resubmit(,1),4",
        "table=1,priority=2,ip,actions=2",
        "table=1,priority=1,mpls,mpls_label=0,actions=3",
    ),
    "a third tag pushes the first one out": (
        f"{TCP},dl_vlan=5",
        "actions=push_vlan:0x8100,resubmit(,1)",
        "table=1,actions=push_vlan:0x8100,2",
    ),
    "VLAN bits are kept without a tag": (
        TCP,
        "actions=load:5->vlan_tci[0..11],2,load:1->vlan_tci[12],3",
    ),
    "a write to in_port lets a packet go back": (TCP, "actions=load:2->NXM_OF_IN_PORT[],1,2,FLOOD"),
    "resubmit's port is for the lookup alone": (
        TCP,
        "actions=resubmit(2,1)",
        "table=1,in_port=2,actions=1,2",
    ),
    "a fragment's ports match as zero": (
        f"{TCP},nw_frag=first",
        "priority=2,tcp,tp_dst=80,actions=2",
        "priority=1,tcp,tp_dst=0,actions=3",
    ),
    "a conjunction below an ordinary match loses": (
        TCP,
        "priority=5,ip,nw_src=10.0.0.1,actions=conjunction(1,1/2)",
        "priority=5,ip,nw_dst=10.0.0.2,actions=conjunction(1,2/2)",
        "priority=9,conj_id=1,actions=2",
        "priority=6,tcp,actions=3",
    ),
    "a conjunction's rule may have any priority": (
        TCP,
        "priority=5,ip,nw_src=10.0.0.1,actions=conjunction(1,1/2),conjunction(2,1/2)",
        "priority=5,ip,nw_dst=10.0.0.2,actions=conjunction(1,2/2)",
        "priority=3,conj_id=1,actions=2",
        "priority=9,conj_id=2,actions=4",
        "priority=2,tcp,actions=3",
    ),
    "a clause hides a rule with its match from a conjunction's lookup": (
        TCP,
        "priority=9,ip,nw_src=10.0.0.1,actions=conjunction(1,1/2)",
        "priority=9,ip,nw_dst=10.0.0.2,actions=conjunction(1,2/2)",
        "priority=5,ip,nw_dst=10.0.0.2,actions=3",
        "priority=2,conj_id=1,actions=2",
    ),
    "an error after a select group keeps what was sent before it": (
        TCP,
        "group_id=1,type=select,bucket=resubmit(,1)",
        "actions=2,group:1",
        "table=1,actions=3,resubmit(,1)",
    ),
    "clauses of different priorities don't join": (
        TCP,
        "priority=5,ip,nw_src=10.0.0.1,actions=conjunction(1,1/2)",
        "priority=4,ip,nw_dst=10.0.0.2,actions=conjunction(1,2/2)",
        "priority=5,conj_id=1,actions=2",
        "priority=2,tcp,actions=3",
    ),
}


@pytest.fixture(scope="module")
def bridge(ovs_installed):
    with OpenVSwitch() as ovs:
        ovs.add_bridge(ENTRY.switch, ports=PORTS)
        yield ovs


@pytest.mark.parametrize("name", CASES)
def test_the_model_sends_what_the_switch_sends(bridge, name):
    packet, *lines = CASES[name]
    groups = [line for line in lines if "group_id" in line]
    flows = [line for line in lines if line not in groups]
    for kind, texts in (("groups", groups), ("flows", flows)):
        bridge.ofctl("-OOpenFlow15", f"del-{kind}", ENTRY.switch)
        bridge.ofctl("-OOpenFlow15", f"add-{kind}", ENTRY.switch, "-", stdin="\n".join(texts))
    verifier = Verifier(Topology({ENTRY.switch: 1}), ())
    ports = [PortChange(Port(ENTRY.switch, n), PortFlag.PRESENT) for n in (*PORTS, ReservedPort.LOCAL)]
    changes = [*(f"group {line}" for line in groups), *(f"add {line}" for line in flows)]
    verifier.load([*ports, *(parse_change(f"{ENTRY.switch} {text}") for text in changes)])

    frame = frames.frame_of(Match.parse(packet).value)
    answer = Datapath(bridge).forward(ENTRY, frame, {})
    outcomes = verifier.trace(ENTRY, frame.match)
    sent = {
        Copy(Port(o.switch, o.port) if o.fate is Fate.EXIT else CONTROLLER, frames.frame_of(o.header.value))
        for o in outcomes
        if o.fate in (Fate.EXIT, Fate.CONTROLLER)
    }
    assert sent == {copy.shown for copy in answer.copies}, answer.text
    assert all(outcome.certain for outcome in outcomes)
    assert any(outcome.fate is Fate.LOOP for outcome in outcomes) == ("Recursion too deep" in answer.text)
