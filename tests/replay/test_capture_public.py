"""Public captures yield the FlowMods that tcpdump and oftr list for them."""

import json
import re
from ipaddress import ip_network

import pytest

from tests.cli.running import run, run_json
from veriproxy.formats.config import Config
from veriproxy.formats.history import UPDATES
from veriproxy.model import records
from veriproxy.model.actions import Unknown, parse_actions
from veriproxy.model.change import Command, FlowMod
from veriproxy.model.match import Match
from veriproxy.replay.capture.reader import read_capture

ACTIONS = {
    "OUTPUT": "output:{}",
    "ENQUEUE": "enqueue:{}:{}",
    "STRIP_VLAN": "strip_vlan",
    **{
        f"SET_{name.upper()}": f"mod_{name}:{{}}"
        for name in (
            "vlan_vid",
            "vlan_pcp",
            "dl_src",
            "dl_dst",
            "nw_src",
            "nw_dst",
            "nw_tos",
            "tp_src",
            "tp_dst",
        )
    },
}
OFTR_FIELDS = {
    "ipv4_src": "nw_src",
    "ipv4_dst": "nw_dst",
    "icmpv4_type": "icmp_type",
    "icmpv4_code": "icmp_code",
}


def flow_mods(path):
    steps = (step for step in read_capture(path, Config()).steps if step.kind in UPDATES)
    return [one for step in steps for one in records.unpack(step.records, str) if isinstance(one, FlowMod)]


def as_tcpdump_lists(text):
    """The xid of each FlowMod, and what tcpdump says of it. None where a segment's end cuts it short."""
    for xid, lines in re.findall(r"type FLOW_MOD, length \d+, xid (\w+).*\n((?:\t .*\n)*)", text):
        if "[|openflow]" in lines:
            yield int(xid, 16), None
            continue
        cookie, command, priority = re.search(
            r"cookie (\w+), command (\w+)(?:, priority (\d+))?", lines
        ).groups()
        actions = [
            ACTIONS[kind].format(*(pair.split()[1] for pair in rest.split(", ")[1:]))
            if kind in ACTIONS
            else None
            for kind, rest in re.findall(r"action type (\w+), len \d+(.*)", lines)
        ]
        yield (
            int(xid, 16),
            (Command[command], int(cookie, 16), priority, re.findall(r"match (\w+) (\S+)", lines), actions),
        )


@pytest.mark.parametrize("name", ["of10_p3295-vv", "of10_s4810-vvvv"])
def test_an_openflow_10_capture_has_the_flow_mods_that_tcpdump_lists(data, name):
    """tcpdump doesn't reassemble, so it misses those in a segment that starts inside a message."""
    folder = data / "openflow" / "pcap"
    text = (folder / f"{name}.out").read_text()
    found = flow_mods(folder / f"{name.partition('-')[0]}.pcap")
    adds = {one.rule.cookie: one.rule for one in found if one.command is Command.ADD}
    listed = [entry for _, entry in as_tcpdump_lists(text)]
    whole = [entry for entry in listed if entry]
    assert len(found) >= len(listed) >= 18 and len(listed) - len(whole) == 1
    cookies = {entry[1] for entry in whole}
    assert [(one.command, one.rule.cookie) for one in found if one.rule.cookie in cookies] == [
        e[:2] for e in whole
    ]
    for command, cookie, priority, fields, actions in whole:
        if command is Command.ADD:
            rule = adds[cookie]
            words = [f"{k}={ip_network(v, strict=False) if '/' in v else v}" for k, v in fields]
            assert (rule.priority, rule.match) == (int(priority), Match.parse(",".join(words))), cookie
            for action, spelt in zip(rule.actions, actions, strict=True):
                assert isinstance(action, Unknown) if spelt is None else (action,) == parse_actions(spelt)
    # The controller numbers its cookies, so none is missing. tcpdump has most in the switch's messages.
    assert list(adds) == list(range(1, len(adds) + 1))
    assert {int(cookie, 16) for cookie in re.findall(r"cookie (0x\w+)", text)} - {0} <= adds.keys()


def test_a_capture_of_a_learning_switch_has_the_flow_mods_that_oftr_lists(data):
    folder = data / "openflow" / "pcap"
    listed = [
        one["msg"]
        for one in json.loads((folder / "cap_single.pcap.out").read_text())
        if one["type"] == "FLOW_MOD"
    ]
    found = flow_mods(folder / "cap_single.pcap")
    assert len(found) == len(listed) == 15
    for mod, expected in zip(found, listed, strict=True):
        fields = {one["field"].lower(): one["value"] for one in expected["match"]}
        assert (fields.pop("vlan_vid"), fields.pop("vlan_pcp")) == (0, 0)
        words = ["vlan_tci=0", *(f"{OFTR_FIELDS.get(key, key)}={value}" for key, value in fields.items())]
        [[action]] = [one["actions"] for one in expected["instructions"]]
        assert (mod.command.name, mod.rule.idle_timeout) == (expected["command"], expected["idle_timeout"])
        assert mod.rule.match == Match.parse(",".join(words))
        assert mod.rule.actions == parse_actions(f"output:{action['port_no']}")


def test_a_patchwork_of_openflow_13_connections_has_its_three_flow_mods_and_is_not_called_safe(data):
    folder = data / "openflow" / "pcap"
    status, report = run_json("replay", folder / "of13_ericsson.pcapng")
    listed = (folder / "of13_ericsson-vv.out").read_text().count("type FLOW_MOD,")
    assert (status, report["capture"]["flow_mods"], report["capture"]["packets"]) == (3, listed, 174)
    # tcpdump doesn't decode these three. The second is malformed, and the capture has its switch's error.
    found = flow_mods(folder / "of13_ericsson.pcapng")
    assert [(one.rule.cookie, one.rule.table, one.rule.priority) for one in found] == [
        (123456, 42, 500),
        (123456, 1, 128),
    ]
    assert (
        "REJECTED  a change that can't be decoded: the value of metadata"
        in run("replay", folder / "of13_ericsson.pcapng").stdout
    )
