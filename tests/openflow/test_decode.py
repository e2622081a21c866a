"""What each kind of message means, and which messages are refused."""

import struct

import pytest

from tests.openflow.decode_support import (
    ANY,
    OF10,
    OF11,
    OF12,
    OF13,
    OF14,
    OF15,
    apply,
    decode,
    flow_mod,
    frame,
    item,
    nicira_action,
    nicira_message,
    output,
    oxm,
    pad,
    sent_by_ofctl,
)
from veriproxy._native import Decoder, Undecodable
from veriproxy.model.actions import format_actions
from veriproxy.model.change import Command, Miss, MissChange, PortChange, parse_change
from veriproxy.model.match import Match
from veriproxy.model.rule import FlowFlag
from veriproxy.model.topology import Port, PortFlag, ReservedPort

IP = oxm(5, b"\x08\x00")
ONF = struct.pack("!I", 0x4F4E4600)
NO_COOKIE = 2**64 - 1


def flow_mod10(wildcards=(1 << 22) - 1, *, command=0, cookie=0, flags=0, out_port=0xFFFF, **fields):
    names = {"in_port": "H", "macs": "12s", "vlan": "H", "pcp": "Bx", "type": "H", "tos": "B", "proto": "B2x"}
    names |= {"src": "I", "dst": "I", "tp_src": "H", "tp_dst": "H"}
    values = [fields.get(name, b"" if name == "macs" else 0) for name in names]
    fixed = struct.pack("!QHHHHIHH", cookie, command, 0, 0, 5, ANY, out_port, flags)
    return frame(OF10, 14, struct.pack("!I" + "".join(names.values()), wildcards, *values) + fixed)


def nx_flow_mod(command, cookie, entries):
    fixed = struct.pack("!QHHHHIHHH6x", cookie, command, 0, 0, 5, ANY, 0xFFFF, 0, len(entries))
    return nicira_message(13, fixed + pad(entries))


def cookie_filter(value, mask):
    return oxm(30, value.to_bytes(8), mask.to_bytes(8), kind=1)


def group_mod(command=0, kind=0, group=1, buckets=b""):
    return frame(OF13, 15, struct.pack("!HBxI", command, kind, group) + buckets)


def group_mod15(command, bucket_id, *ids):
    buckets = b"".join(struct.pack("!HHI", 8, 0, each) for each in ids)
    return frame(OF15, 15, struct.pack("!HBxIH2xI", command, 0, 1, len(buckets), bucket_id) + buckets)


def one(message, **options):
    (change,) = decode(message, **options)
    return change


@pytest.mark.parametrize("protocol", ["NXM+table_id", "OXM-OpenFlow12", "OXM-OpenFlow13", "OXM-OpenFlow15"])
@pytest.mark.parametrize(
    "line",
    [
        "delete",
        "delete table=4,ip,nw_dst=10.0.0.0/8",
        "delete cookie=0x10/0xf0,out_port=LOCAL",
        "delete_strict table=1,priority=7,arp,out_port=3",
        "modify table=2,cookie=0x1/0x1,ip,actions=output:1",
        "modify_strict table=2,priority=9,cookie=0x1/-1,ip,actions=drop",
    ],
)
def test_commands_and_filters_mean_what_their_text_does(ovs_installed, protocol, line):
    assert sent_by_ofctl(protocol, "add-flows", line) == [parse_change(f"s1 {line}")]


@pytest.mark.parametrize("protocol", ["NXM", "OXM-OpenFlow15"])
@pytest.mark.parametrize(
    "line",
    [
        "modify group_id=1,type=select,bucket=bucket_id:7,weight:2,output:1",
        "add_or_mod group_id=1,type=all,bucket=output:1",
        "delete group_id=1",
        "delete group_id=all",
        "insert_bucket group_id=1,command_bucket_id=last,bucket=bucket_id:9,output:1",
        "remove_bucket group_id=1,command_bucket_id=first",
        "remove_bucket group_id=1,command_bucket_id=4",
    ],
)
def test_group_commands_mean_what_their_text_does(ovs_installed, protocol, line):
    assert sent_by_ofctl(protocol, "add-groups", line) == [parse_change(f"s1 group {line}")]


def test_only_a_delete_has_output_filters_and_it_has_no_actions():
    delete = one(flow_mod([], apply(output(1)), command=3, table=255, filters=(2, 3)))
    assert (delete.rule.table, delete.rule.actions, delete.out_port, delete.out_group) == (255, (), 2, 3)
    modify = one(flow_mod(command=1, filters=(2, 3)))
    assert (modify.out_port, modify.out_group) == (ANY, ANY)


@pytest.mark.parametrize(
    ("message", "flags", "cookie", "mask"),
    [
        (flow_mod10(command=1, cookie=6), FlowFlag.ADD_IF_MISSING | FlowFlag.SET_COOKIE, 6, 0),
        (flow_mod10(command=2, cookie=NO_COOKIE), 0, 0, 0),
        (flow_mod10(command=3, cookie=6), 0, 0, 0),
        (nx_flow_mod(1, 0x16, cookie_filter(6, 0xF)), FlowFlag.SET_COOKIE, 0x16, 0xF),
        (flow_mod(version=OF11, command=1, cookie=(6, 0)), FlowFlag.ADD_IF_MISSING, 6, 0),
        (flow_mod(version=OF11, command=1, cookie=(6, 3)), 0, 2, 3),
        (flow_mod(version=OF12, command=1, cookie=(6, 0)), 0, 0, 0),
        (flow_mod(cookie=(6, 3)), 0, 6, 0),
    ],
)
def test_each_version_has_its_own_use_for_the_cookie(message, flags, cookie, mask):
    change = one(message)
    assert (change.rule.flags, change.rule.cookie, change.cookie_mask) == (flags, cookie, mask)


def test_openflow_10_adds_to_table_0_and_deletes_from_all_until_the_table_extension_is_on():
    assert [one(flow_mod10(command=command)).rule.table for command in (0, 1, 3)] == [0, 255, 255]
    change = one(flow_mod10(command=0x0703), table_in_command=True)
    assert (change.command, change.rule.table) == (Command.DELETE, 7)


def test_an_exact_openflow_10_match_has_the_highest_priority():
    assert one(flow_mod10(0, type=0x88CC)).rule.priority == 65535
    assert one(flow_mod10(1, type=0x88CC)).rule.priority == 5


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"type": 0x88CC}, "dl_type=0x88cc"),
        ({"type": 0x0806, "proto": 1}, "arp,arp_op=1,arp_spa=0.0.0.1,arp_tpa=0.0.0.2"),
        ({"type": 0x0800, "proto": 47}, "ip,nw_proto=47,nw_tos=4,nw_src=0.0.0.1,nw_dst=0.0.0.2"),
        ({"type": 0x86DD, "proto": 58}, "icmp6,nw_tos=4,icmp_type=3,icmp_code=4"),
    ],
)
def test_openflow_10_ignores_fields_that_the_protocol_lacks(fields, expected):
    message = flow_mod10(0b1111 | 1 << 20, tos=7, src=1, dst=2, tp_src=3, tp_dst=4, **fields)
    assert one(message).rule.match == Match.parse(expected)


def test_openflow_10_ignores_a_priority_that_comes_with_no_tag():
    message = flow_mod10((1 << 22) - 1 ^ (2 | 1 << 20), vlan=0xFFFF, pcp=3)
    assert one(message).rule.match == Match.parse("vlan_tci=0")


def test_instructions_take_their_fixed_order():
    instructions = [
        item(1, b"\x09"),
        item(2, bytes(4) + struct.pack("!QQ", 0xFF, 0xF)),
        item(3, bytes(4) + output(2)),
        item(5),
        apply(output(1)),
        item(6, struct.pack("!I", 8)),
    ]
    assert format_actions(one(flow_mod([], b"".join(instructions))).rule.actions) == (
        "meter:8,output:1,clear_actions,write_actions(output:2),write_metadata:0xf/0xf,goto_table:9"
    )


def test_nat_comes_first_in_ct():
    mark = item(25, oxm(107, struct.pack("!I", 5), kind=1))
    ct = nicira_action(35, struct.pack("!HIHB3xH", 1, 0, 0, 255, 0) + mark + nicira_action(36))
    expected = parse_change("s1 add ip,actions=ct(commit,nat,exec(set_field:5->ct_mark))")
    assert one(flow_mod([IP], apply(ct))) == expected


def test_what_only_other_switches_accept_is_decoded():
    rule = one(
        flow_mod([oxm(0, (70000).to_bytes(4)), oxm(5, b"\x08\0", b"\xff\0")], apply(output(70001)))
    ).rule
    assert (rule.match.get("in_port")[0], rule.match.get("dl_type")) == (70000, (0x800, 0xFF00))
    assert rule.actions[0].port == 70001


def test_the_onf_extensions_give_later_fields_and_copy_field():
    tcp = [IP, oxm(10, b"\6"), struct.pack("!HBB", 0xFFFF, 42 << 1 | 1, 8) + ONF + b"\0\2\0\x12"]
    ids = struct.pack("!HBBHBB", 1, 0, 4, 1, 2, 4)
    copy = item(0xFFFF, ONF + struct.pack("!H2xHHH2x", 3200, 8, 1, 2) + ids)
    expected = "tcp,tcp_flags=+syn-ack,actions=move:NXM_NX_REG0[1..8]->NXM_NX_REG1[2..9]"
    assert one(flow_mod(tcp, apply(copy))) == parse_change(f"s1 add {expected}")


@pytest.mark.parametrize(
    ("instructions", "name"),
    [
        (apply(item(0xFFFF, (0x1018).to_bytes(4))), "experimenter(0x1018)"),
        (apply(item(99)), "action(type=99)"),
        (apply(item(26, b"\x88\xe7")), "push_pbb:0x88e7"),
        (apply(nicira_action(999)), "nicira(subtype=999)"),
        (apply(nicira_action(44, b"\xff\xf8\1")), "resubmit(ct)"),
        (apply(item(25, oxm(110, bytes(16), kind=1))), "set_field(class=0x1,field=110)"),
        (apply(nicira_action(27, struct.pack("!HHBBH6x", 0, 1, 35 << 1, 4, 32))), "push(unknown_field)"),
        (item(0xFFFF, (0x1018).to_bytes(4)), "experimenter_instruction(0x1018)"),
    ],
)
def test_an_action_that_the_model_lacks_is_unknown_and_named(instructions, name):
    (action,) = one(flow_mod([], instructions)).rule.actions
    assert action.text == name


def test_port_mod_changes_only_the_flags_in_its_mask():
    old = frame(OF10, 15, struct.pack("!H6xIII4x", 0xFFFE, 0x31, 0x17, 0))
    flags = PortFlag.ADMIN_DOWN | PortFlag.NO_FLOOD
    assert one(old) == PortChange(Port("s1", ReservedPort.LOCAL), flags, flags | PortFlag.NO_RECV)
    for version, tail in [(OF11, bytes(8)), (OF13, bytes(8)), (OF14, b""), (OF15, item(0, bytes(4)))]:
        new = frame(version, 16, struct.pack("!I12xII", 3, 0x30, 0x70) + tail)
        assert one(new) == PortChange(Port("s1", 3), PortFlag.NO_FWD, PortFlag.NO_FWD | PortFlag.NO_PACKET_IN)


@pytest.mark.parametrize(("config", "miss"), [(0, Miss.CONTROLLER), (1, Miss.CONTINUE), (2, Miss.DROP)])
def test_table_mod_sets_the_miss_only_in_openflow_11_and_12(config, miss):
    body = struct.pack("!B3xI", 4, config)
    assert {one(frame(version, 17, body)) for version in (OF11, OF12)} == {MissChange("s1", miss, 4)}
    assert {Decoder(0).decode(frame(version, 17, body)) for version in (OF13, OF14, OF15)} == {None}


def test_an_empty_reply_has_no_records_and_a_future_hello_means_nothing():
    assert Decoder(0).decode(frame(OF13, 19, struct.pack("!H6x", 1))) == b""
    assert Decoder(0).decode(frame(9, 0)) is None


CONJUNCTION = nicira_action(34, struct.pack("!BBI", 0, 2, 1))
BUCKET = struct.pack("!HHII4x", 16, 0, ANY, ANY)
REFUSED = [
    (flow_mod()[:-1], "isn't as long as its header says"),
    (flow_mod(version=7), "version"),
    (flow_mod(command=5), "unknown command 5"),
    (flow_mod10(command=0x0700), "unknown command"),
    (flow_mod(table=255), "all tables"),
    (flow_mod(flags=0x20), "flags 0x20"),
    (flow_mod10(flags=4), "emergency"),
    (nx_flow_mod(0, 0, cookie_filter(1, 1)), "an add has a cookie filter"),
    (nx_flow_mod(1, 2, cookie_filter(1, 1)), "finds one cookie and sets another"),
    (flow_mod([oxm(110, bytes(16), kind=1)]), "field 110 of class 0x1, which the model lacks"),
    (flow_mod([oxm(1, ONF[::-1] + b"\1", kind=0xFFFF)]), "which the model lacks"),
    (flow_mod([cookie_filter(1, 1)], command=3), "which the model lacks"),
    (flow_mod([oxm(40, b"\1" * 12, kind=1)]), "tun_metadata0, up to 64 bits"),
    (flow_mod([oxm(40, bytes(4), bytes(4), kind=1)]), "only the value of tun_metadata0"),
    (flow_mod([oxm(12, bytes(4))]), "nw_dst without its prerequisite"),
    (flow_mod([oxm(12, bytes(4)), IP]), "nw_dst without its prerequisite"),
    (flow_mod([IP, oxm(10, b"\x11"), oxm(14, bytes(2))]), "tcp_dst without its prerequisite"),
    (flow_mod([oxm(7, b"\1")]), "vlan_pcp without its prerequisite"),
    (flow_mod([oxm(123, bytes(16), kind=1), IP]), "ct_ipv6_dst without its prerequisite"),
    (flow_mod([IP, IP]), "dl_type twice"),
    (flow_mod([oxm(5, bytes(3))]), "dl_type has a bad length"),
    (flow_mod([IP, oxm(12, b"\1\1\1\1", b"\xff\0\0\0")]), "nw_dst has bits outside its mask"),
    (flow_mod([IP, oxm(8, b"\x40")]), "ip_dscp has bits outside"),
    (flow_mod([], apply() + apply()), "instruction 4 is there twice"),
    (flow_mod([], item(9)), "instruction 9 is unknown"),
    (flow_mod([], item(6, b"\0\0\0\1"), version=OF15), "instruction 6 is unknown"),
    (flow_mod([], item(1, b"\3"), table=3), "goto_table:3"),
    (flow_mod([], apply(bytes(8))), "an action has a bad length"),
    (flow_mod([], apply(item(0, b"\0\0\0\1"))), "type 0 has a bad length"),
    (flow_mod([], apply(output(ANY))), "the action output"),
    (flow_mod([], apply(item(17, b"\x08\0"))), "the action push_vlan"),
    (flow_mod([], apply(item(25, oxm(0, bytes(4))))), "the action set_field"),
    (flow_mod([], apply(item(25, oxm(3, bytes(6), bytes(6))))), "the action set_field"),
    (
        flow_mod([], apply(nicira_action(7, struct.pack("!HIQ", 30 << 6 | 3, 0x10004, 0)))),
        "past the end of reg0",
    ),
    (flow_mod([], apply(nicira_action(36))), "outside ct"),
    (flow_mod([], apply(nicira_action(35, bytes(14) + output(1)))), "ct holds an action other than"),
    (flow_mod([], apply(CONJUNCTION, output(1))), "conjunction stands beside"),
    (flow_mod([], apply(nicira_action(22, bytes(22)), output(1))), "follows write_metadata"),
    (group_mod(command=3), "unknown command 3"),
    (group_mod(kind=4), "unknown type 4"),
    (group_mod(group=0xFFFFFFFC), "is reserved"),
    (group_mod(kind=2, buckets=BUCKET * 2), "indirect group has 2 buckets"),
    (group_mod(command=2, buckets=BUCKET), "removes has buckets"),
    (group_mod15(0, ANY, 4, 2, 4), "two buckets have the id 4"),
    (group_mod15(3, ANY, 1), "doesn't suit"),
    (frame(OF13, 16, bytes(24)), "PortMod has a bad length"),
]


@pytest.mark.parametrize(("message", "cause"), REFUSED, ids=[cause for _, cause in REFUSED])
def test_a_message_that_switches_reject_or_the_model_cant_hold_is_undecodable(message, cause):
    with pytest.raises(Undecodable, match=cause):
        Decoder(0).decode(message)
