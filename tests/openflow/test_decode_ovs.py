"""What Open vSwitch puts on the wire decodes to the same rules and groups as the text that it prints."""

import dataclasses
import re
import socket
import struct
from contextlib import contextmanager

import pytest

from tests.openflow import decode_spread as spread
from tests.openflow.decode_support import (
    ANY,
    OF10,
    OF11,
    OF13,
    TABLE_IN_COMMAND,
    barrier_type,
    decode,
    encode_flows,
    encode_group,
    frame,
    match,
    nicira_message,
    printed,
)
from veriproxy.model import actions
from veriproxy.model.change import Command
from veriproxy.model.rule import Group, Rule

pytestmark = pytest.mark.usefixtures("ovs_installed")
VERSIONS = [f"OpenFlow1{minor}" for minor in range(6)]


def comparable(value):
    """The same, with unknown actions unnamed: text has their arguments, and the decoder only their kind."""
    if isinstance(value, actions.Unknown):
        return actions.Unknown
    if isinstance(value, tuple | list):
        return tuple(map(comparable, value))
    if dataclasses.is_dataclass(value):
        return type(value), *(comparable(getattr(value, each.name)) for each in dataclasses.fields(value))
    return value


def assert_same(decoded, parsed, text):
    assert comparable(decoded) == comparable(parsed), f"\n{text}\nwire: {decoded}\ntext: {parsed}"


def printed_rule(text):
    """Respells ovs-ofctl's account of a FlowMod as a line of a dump."""
    head, _, tail = text.partition(" ADD ")[2].partition("actions=")
    head = re.sub(r"\b(idle|hard):", r"\1_timeout=", head.replace("table:255 ", ""))
    return re.sub(r"\b(table|cookie|importance):", r"\1=", head) + " actions=" + tail


def check_flow_mods(messages):
    for message, text in zip(messages, printed(messages), strict=True):
        (change,) = decode(message, table_in_command=True)
        assert change.command is Command.ADD
        if message[0] <= OF11:  # there Open vSwitch shows the flag on every add
            text = text.replace("reset_counts", "")
        assert_same(change.rule, Rule.parse(printed_rule(text)), text)


@pytest.mark.parametrize("protocol", spread.PROTOCOLS)
def test_a_flow_mod_of_each_field_and_action_is_the_rule_that_open_vswitch_prints(protocol):
    lines = [each for each in spread.rules(protocol) if "table=3" not in each or "table_id" not in protocol]
    messages = encode_flows(protocol, lines)
    assert len(messages) == len(lines)
    if "table_id" in protocol:  # ovs-ofctl can't print these, not knowing that the extension is on
        at = 56 if protocol.startswith("OpenFlow10") else 24
        messages = [each[:at] + b"\0" + each[at + 1 :] for each in messages]
    check_flow_mods(messages)


def dump_lines(path):
    """The rules of a dump, with numbers for port names."""
    numbers = {}

    def number(name):
        return name[1] + str(numbers.setdefault(name[2].strip('"'), 1000 + len(numbers)))

    for line in path.read_text().splitlines():
        if "actions=" in line:
            yield re.sub(r'(in_port=|output:)("[^"]*"|[a-z][\w-]*)', number, line).strip()


def test_every_public_dump_gives_the_same_rules_as_text_and_as_flow_mods(data):
    count = 0
    for path in sorted(data.glob("flows/*.flows")):
        lines = list(dump_lines(path))
        # Old releases printed vlan_vid without the present bit that today's insists on.
        respelt = [
            re.sub(r"(\d+)(?=->vlan_vid)", lambda vid: str(int(vid[0]) | 0x1000), each) for each in lines
        ]
        protocol = "OXM-OpenFlow13" if "of13" in path.name or "names" in path.name else "NXM+table_id"
        for line, message in zip(lines, encode_flows(protocol, respelt), strict=True):
            (change,) = decode(message, table_in_command=True)
            assert_same(change.rule, Rule.parse(line), f"{path.name}: {line}")
            count += 1
    assert count > 1000


@pytest.mark.parametrize("version", VERSIONS)
def test_a_group_mod_is_the_group_that_open_vswitch_prints(version):
    messages = [encode_group(version, line) for line in spread.GROUPS]
    for message, text in zip(messages, printed(messages), strict=True):
        (change,) = decode(message)
        assert_same(change.group, Group.parse(text.partition(" ADD ")[2]), text)


@contextmanager
def connection(ovs, version):
    """Yields a function that sends messages to s1, and returns all that comes before a barrier's reply."""
    with socket.socket(socket.AF_UNIX) as sock, sock.makefile("rb") as reader:
        sock.settimeout(30)
        sock.connect(f"{ovs.env['OVS_RUNDIR']}/s1.mgmt")

        def exchange(*messages):
            barrier = barrier_type(version)
            sock.sendall(b"".join(messages) + frame(version, barrier))
            replies = []
            while (header := reader.read(8))[1] != barrier + 1:
                replies.append(header + reader.read(int.from_bytes(header[2:4]) - 8))
            return replies

        exchange(frame(version, 0))
        yield exchange


def requests(version):
    """For all rules, and for all groups."""
    if version == OF10:
        nicira = [struct.pack("!HHII4x", 0xFFFF, 0, 0x2320, subtype) for subtype in (0, 8)]
        return frame(OF10, 16, nicira[0] + struct.pack("!HHB3x", 0xFFFF, 0, 255)), frame(
            OF10, 16, nicira[1] + ALL
        )
    everything = struct.pack("!H6xB3xII20x", 1, 255, ANY, ANY) + match()
    return frame(version, 18, everything), frame(version, 18, struct.pack("!H6x", 7) + ALL * (version == 6))


ALL = struct.pack("!I4x", 0xFFFFFFFC)


@pytest.mark.parametrize("version", range(1, 7), ids=VERSIONS)
def test_a_switchs_replies_hold_the_rules_and_groups_of_its_dumps(ovs, version):
    protocol = spread.PROTOCOLS[version]
    ovs.add_bridge("s1")
    ovs.ofctl("add-groups", "s1", "-", stdin="\n".join(spread.GROUPS))
    ovs.ofctl("add-flows", "s1", "-", stdin="\n".join(spread.rules(protocol)))
    with connection(ovs, version) as exchange:
        flows, groups = (
            [each for reply in exchange(ask) for each in decode(reply)] for ask in requests(version)
        )

    lines = ovs.ofctl("-O", VERSIONS[version - 1], "--no-names", "dump-flows", "s1").splitlines()[1:]
    assert len(lines) == len(spread.rules(protocol))
    for change, line in zip(flows, lines, strict=True):
        assert_same(change.rule, Rule.parse(line), line)
    lines = ovs.ofctl("-O", VERSIONS[version - 1], "--no-names", "dump-groups", "s1").splitlines()[1:]
    assert len(lines) == len(spread.GROUPS)
    for change, line in zip(groups, lines, strict=True):
        assert_same(change.group, Group.parse(line), line)


def test_a_plain_openflow_10_reply_holds_the_rules_that_were_sent(ovs):
    ovs.add_bridge("s1")
    messages = encode_flows("OpenFlow10+table_id", [f"{each},actions=1" for each in spread.BASIC_MATCHES])
    with connection(ovs, OF10) as exchange:
        assert not exchange(TABLE_IN_COMMAND, *messages)
        (reply,) = exchange(frame(OF10, 16, struct.pack("!HHI36xBxH", 1, 0, ANY, 255, 0xFFFF)))
    assert set(decode(reply)) == {decode(each, table_in_command=True)[0] for each in messages}


@pytest.mark.parametrize("protocol", spread.PROTOCOLS)
def test_flow_removed_names_the_rule_that_was_added(ovs, protocol):
    line = (
        "table=2,priority=9,cookie=0x77,send_flow_rem,tcp,in_port=LOCAL,nw_dst=10.0.0.0/8,tp_dst=80,actions=1"
    )
    (add,) = encode_flows(protocol, [line])
    version = add[0]
    setup = [frame(version, 9, struct.pack("!HH", 0, 128))]  # a miss_send_len turns on asynchronous messages
    if version == OF10:
        setup += [TABLE_IN_COMMAND, nicira_message(12, struct.pack("!I", 2 if "NXM" in protocol else 0))]
    ovs.add_bridge("s1")
    with connection(ovs, version) as exchange:
        assert not exchange(*setup, add)
        ovs.ofctl("del-flows", "s1")
        replies = []
        while not replies:  # the switch sends it once no thread can still see the rule
            replies = exchange()

    (added,), (removed,) = decode(add, table_in_command=True), decode(replies[0])
    assert removed.command is Command.DELETE_STRICT
    assert (removed.rule.match, removed.rule.priority, removed.rule.cookie) == (added.rule.match, 9, 0x77)
    assert removed.rule.table == (255 if protocol.startswith("OpenFlow10") else 2)


def test_a_tunnel_option_decodes_in_matches_and_actions():
    line = (
        "tun_metadata0=0x10000/0xffff0000 actions=set_field:0x5->tun_metadata0,"
        "move:NXM_NX_REG14[0..14]->NXM_NX_TUN_METADATA0[16..30]"
    )
    (message,) = encode_flows("OXM-OpenFlow13", [line])
    assert message[0] == OF13
    assert decode(message)[0].rule == Rule.parse(line)
