"""Lines of a trace mean what they mean to ovs-ofctl, and changes survive the trip through records."""

import re

import pytest

from tests.model.examples import OTHER_SPELLINGS, PRINTED_BY_OVS, UNMODELLED
from veriproxy import _native
from veriproxy.errors import InputError
from veriproxy.model.change import (
    Command,
    Knowledge,
    KnowledgeChange,
    LinkChange,
    Miss,
    MissChange,
    PortChange,
    parse_change,
)
from veriproxy.model.records import pack, unpack
from veriproxy.model.rule import FlowFlag
from veriproxy.model.topology import Link, LinkKind, Port, PortFlag

LINES = [
    "add priority=10,ip,nw_dst=10.0.3.0/24 actions=output:2",
    "add cookie=0x5, table=2, idle_timeout=1, hard_timeout=2, check_overlap importance=3, actions=drop",
    "modify ip actions=drop",
    "modify cookie=0, table=255, ip actions=drop",
    "modify_strict cookie=0x10/0xf0, table=1, priority=5,ipv6,ipv6_dst=::1 actions=output:1",
    "delete",
    "delete table=0",
    "delete cookie=0x1/0x1, out_port=LOCAL, out_group=3, ip",
    "delete_strict priority=10,ip,nw_dst=10.0.3.0/24",
    "group add group_id=1,type=ff,bucket=watch_port:1,actions=output:1",
    "group modify group_id=1,type=select,bucket=weight:0,actions=drop",
    "group add_or_mod group_id=1,type=all",
    "group insert_bucket group_id=1,command_bucket_id=first,bucket=bucket_id:9,actions=output:1",
    "group remove_bucket group_id=1,command_bucket_id=9",
    "group delete group_id=all",
    "port 2 down",
    "port LOCAL up no-flood",
    "port 2 forward",
    "port 2 removed",
]
SWITCHES = ["s1", "s2"]


def through_records(changes):
    records = b"".join(pack(change, SWITCHES.index) for change in changes)
    return list(unpack(records, SWITCHES.__getitem__))


@pytest.mark.parametrize("line", LINES)
def test_a_change_prints_as_its_line(line):
    change = parse_change(f"s2 {line}")
    assert (change.switch, str(change)) == ("s2", line)


def test_a_line_with_no_command_is_an_add():
    assert parse_change("s1 ip,actions=1") == parse_change("s1\tflow ADD,ip,actions=1\n")


def test_with_no_table_only_a_delete_covers_all_tables():
    lines = ("add actions=1", "add table=255 actions=1", "modify actions=1", "delete", "delete_strict")
    assert [parse_change(f"s1 {line}").rule.table for line in lines] == [0, 0, 0, 255, 255]


def test_a_cookie_filters_with_a_mask_and_is_set_without():
    picking, setting = (parse_change(f"s1 modify cookie={cookie},actions=1") for cookie in ("7/-1", "7"))
    assert (picking.command, picking.cookie_mask, picking.rule.flags) == (Command.MODIFY, 2**64 - 1, 0)
    assert (setting.rule.cookie, setting.cookie_mask, setting.rule.flags) == (7, 0, FlowFlag.SET_COOKIE)


def test_a_port_going_down_keeps_its_configuration():
    change = parse_change("s1 port 2 down")
    assert change.flags == PortFlag.PRESENT | PortFlag.LINK_DOWN
    assert not change.mask & PortFlag.NO_FLOOD


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "expected a switch and a change"),
        ("s1", "expected a switch and a change"),
        ("add ip,actions=drop", "expected a switch and a change"),
        ("s1 delte ip", 'did you mean "delete"'),
        ("s1 delete priority=1,ip", "delete_strict does"),
        ("s1 delete ip,actions=drop", "takes no actions"),
        ("s1 delete cookie=5", "cookie=0x5/-1"),
        ("s1 modify ip", 'no "actions="'),
        ("s1 port 2", "a port and its state"),
        ("s1 port 2 dwn", 'did you mean "down"'),
        ("s1 group remove group_id=1", "no group command"),
        ("s1 group remove_bucket group_id=1", "command_bucket_id needs a value"),
    ],
)
def test_a_bad_line_is_refused_with_its_cause(line, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        parse_change(line)


def test_every_kind_of_change_survives_its_record():
    changes = [parse_change(f"s2 {line}") for line in LINES] + [
        PortChange(Port("s1", 1), PortFlag.PRESENT | PortFlag.NO_FWD),
        LinkChange(Link(Port("s1", 1), Port("s2", 2), LinkKind.PATCH), True),
        LinkChange(Link(Port("s2", 2), Port("s1", 1)), False),
        MissChange("s1", Miss.CONTINUE, 3),
        KnowledgeChange("s2", Knowledge.UNSEEN),
    ]
    assert through_records(changes) == changes


def test_every_action_survives_its_record():
    texts = [text for _, text in PRINTED_BY_OVS] + [text for text, _ in OTHER_SPELLINGS] + UNMODELLED
    changes = [parse_change(f"s1 actions={text}") for text in texts]
    assert through_records(changes) == changes
    used = {re.sub("^To", "", name).upper() for name in re.findall(r"(\w+)\(", repr(changes))}
    assert {name.replace("_", "") for name in _native.ACTIONS} - used == {"BUCKET"}


def test_a_record_that_is_cut_short_is_refused():
    record = pack(parse_change("s1 ip,actions=1"), SWITCHES.index)
    with pytest.raises(ValueError, match="cut short"):
        list(unpack(record[:-8], SWITCHES.__getitem__))
