"""Open vSwitch reads the messages that we write as the changes that they were made from."""

import pytest

from tests.openflow.decode_support import decode, encode_flows, encode_group, printed
from veriproxy.errors import InputError
from veriproxy.model.change import parse_change
from veriproxy.openflow.encode import check_encodable, encode_change

FLOWS = [
    "add priority=7,cookie=0x5,idle_timeout=3,check_overlap,ip,nw_dst=10.0.0.0/8,actions=output:2,in_port",
    "add table=1,in_port=3,tcp,nw_src=10.0.0.1/255.0.255.0,tp_dst=0x14/0xfffe,actions=drop",
    "add udp6,ipv6_dst=2001:db8::/33,udp_src=53,ip_dscp=3,actions=dec_ttl,controller:128",
    "add dl_vlan=5,dl_dst=01:00:00:00:00:00/01:00:00:00:00:00,actions=pop_vlan,flood",
    "add reg1=5/7,ct_state=+trk,metadata=9,actions=push_vlan:0x8100,set_field:4101->vlan_vid,resubmit(,2)",
    "add mpls,mpls_label=9,actions=dec_mpls_ttl,push_mpls:0x8847,pop_mpls:0x0800,set_queue:1,group:4",
    "add arp,arp_op=1,actions=meter:1,1,clear_actions,write_actions(2),write_metadata:1/3,goto_table:2",
    "modify_strict priority=3,icmp,icmp_type=8,cookie=1/1,actions=set_field:10.0.0.1->nw_dst,local",
    "delete out_port=2,ip",
    "delete_strict table=0,priority=9,ip",
]


def spelt(messages):
    """As ovs-ofctl prints them, less the xid."""
    return printed([message[:4] + bytes(4) + message[8:] for message in messages])


@pytest.mark.usefixtures("ovs_installed")
def test_added_flows_are_those_that_ovs_ofctl_writes():
    lines = [line.removeprefix("add ") for line in FLOWS if line.startswith("add ")]
    changes = [parse_change(f"s1 add {line}") for line in lines]
    assert spelt(map(encode_change, changes)) == spelt(encode_flows("OXM-OpenFlow13", lines))


@pytest.mark.parametrize("line", FLOWS)
def test_a_message_decodes_to_its_change(line):
    change = parse_change(f"s1 {line}")
    check_encodable(change)
    assert decode(encode_change(change)) == [change]


@pytest.mark.usefixtures("ovs_installed")
@pytest.mark.parametrize(
    "line",
    [
        "group_id=1,type=ff,bucket=watch_port:2,2,bucket=watch_port:3,3",
        "group_id=2,type=select,bucket=weight:3,1",
    ],
)
def test_group_mods_are_those_that_ovs_ofctl_writes(line):
    change = parse_change(f"s1 group add {line}")
    check_encodable(change)
    assert spelt([encode_change(change)]) == spelt([encode_group("OpenFlow13", line)])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("add ip,actions=ct(table=1)", "no action ct"),
        ("add tcp,actions=mod_tp_dst:1", "no field tp_dst"),
        ("add importance=3,actions=drop", "no message for exactly this"),
        ("group remove_bucket group_id=1,command_bucket_id=all", "no message for exactly this"),
    ],
)
def test_what_would_lose_its_meaning_is_refused(line, message):
    with pytest.raises(InputError, match=message):
        check_encodable(parse_change(f"s1 {line}"))
