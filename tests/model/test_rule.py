"""Rules and groups are read from real dumps, and printed as a switch prints them."""

import random
import re
from collections import defaultdict

import pytest

from tests.model.ofctl import reprinted
from veriproxy.errors import InputError
from veriproxy.model.actions import Output
from veriproxy.model.change import parse_change
from veriproxy.model.match import Match
from veriproxy.model.rule import Bucket, FlowFlag, Group, GroupType, Rule


@pytest.fixture(scope="module")
def dumped(data):
    """Every rule line of the public dumps."""
    files = sorted((data / "flows").glob("*.flows"))
    lines = [line for file in files for line in file.read_text().splitlines() if "actions=" in line]
    assert len(lines) > 1000
    return lines


def any_ports():
    """Numbers each port name as it is first asked for."""
    ports = defaultdict(lambda: 1000 + len(ports))
    return ports


def test_every_dumped_rule_is_modelled_and_reads_back(dumped):
    ports = any_ports()
    for line in dumped:
        rule = Rule.parse(line, ports)
        assert "Unknown" not in repr(rule)
        assert Rule.parse(str(rule)) == rule


@pytest.mark.usefixtures("ovs_installed")
def test_ovs_ofctl_reads_our_text_of_each_dumped_rule_as_it_reads_the_original(dumped):
    ports = any_ports()
    rules = [Rule.parse(line, ports) for line in dumped]

    def numbered(line):
        line = re.sub(r'(in_port=|output:)"?([\w-]+)"?', lambda m: f"{m[1]}{ports.get(m[2], m[2])}", line)
        line = line.replace("load:0xff->NXM_NX_IP_TTL[]", "mod_nw_ttl:255")  # two encodings, one effect
        return re.sub(r"(\d+)->vlan_vid", lambda m: f"{int(m[1]) | 0x1000}->vlan_vid", line)

    # OpenFlow 1.5 has one encoding for a load and a set_field. One dump pops tags as only 1.0 allows.
    pairs = [(numbered(line), str(rule)) for line, rule in zip(dumped, rules, strict=True)]
    pairs = [
        pair for pair in pairs if "_vlan" not in pair[1].partition("actions=")[2] or "strip" not in pair[0]
    ]
    theirs, ours = (reprinted(lines, "OXM-OpenFlow15") for lines in zip(*pairs, strict=True))
    assert len(ours) > 1000
    assert ours == theirs


def test_rules_print_as_a_switch_dumps_them(ovs):
    texts = [
        "actions=",
        "priority=10,ip,nw_dst=10.0.3.0/24,actions=output:2",
        "table=3,cookie=5,idle_timeout=300,hard_timeout=400,send_flow_rem,priority=0,actions=goto_table:4",
        "table=4,no_packet_counts,no_byte_counts,arp,actions=controller",
    ]
    ovs.add_bridge("s1")
    ovs.ofctl("-O", "OpenFlow13", "add-flows", "s1", "-", stdin="\n".join(texts))
    dump = ovs.ofctl("-O", "OpenFlow13", "--no-stats", "dump-flows", "s1")
    assert {str(Rule.parse(text)) for text in texts} == {line.strip() for line in dump.splitlines()}


def test_counters_and_ages_are_ignored():
    line = (
        " cookie=0x2a, duration=5.1s, table=1, n_packets=3, n_bytes=9, idle_timeout=10, send_flow_rem"
        " importance=2, idle_age=4, hard_age=5, priority=7,ip ACTIONS=output:1\r\n"
    )
    assert Rule.parse(line) == Rule(
        Match.parse("ip"), (Output(1),), 7, 1, 42, 10, 0, FlowFlag.SEND_FLOW_REM, 2
    )


def test_a_port_name_is_not_taken_for_a_keyword():
    assert (
        str(Rule.parse('in_port="a actions=1" actions=2', {"a actions=1": 5})) == "in_port=5 actions=output:2"
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("priority=1,ip", 'no "actions="'),
        ("priorty=1 actions=drop", 'did you mean "priority"'),
        ("priority=65536 actions=drop", "doesn't fit in 16 bits"),
        ("table=3 actions=goto_table:3", "a table after 3"),
        ("cookie=1/1 actions=drop", "takes no mask"),
        ("out_port=1 actions=drop", "takes no out_port"),
        ("ip actions=drop arp actions=drop", "twice"),
    ],
)
def test_a_bad_rule_is_refused_with_its_cause(text, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        Rule.parse(text)


def test_a_damaged_line_is_refused_or_read_but_never_crashes(dumped):
    rng = random.Random(2)
    lines = [f"s1 {line}" for line in dumped] + ["s1 port 2 down", f"s1 group add {GROUPS[1]}"] * 50
    refused = 0
    for _ in range(3000):
        text = rng.choice(lines)
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(text))
            text = (
                text[:at]
                + rng.choice(["", *'()[]"=:,/->.0x ²\x00\x1b', "9" * 40])
                + text[at + rng.randrange(4) :]
            )
        try:
            change = parse_change(text, any_ports())
        except InputError as error:
            assert str(error).isprintable()
            refused += 1
        else:
            assert parse_change(f"{change.switch} {change}") == change
    assert 1000 < refused < 3000


GROUPS = [
    "group_id=1,type=all",
    "group_id=2,type=select,bucket=weight:5,watch_port:1,actions=dec_ttl,output:1,bucket=actions=output:2",
    "group_id=3,type=ff,bucket=watch_port:1,actions=output:1,bucket=watch_group:1,actions=group:1",
    "group_id=4,type=indirect,bucket=actions=drop",
]


@pytest.mark.parametrize("version", ["OpenFlow13", "OpenFlow15"])
def test_groups_are_the_same_after_a_switch_has_dumped_them(ovs, version):
    ovs.add_bridge("s1")
    groups = [Group.parse(text) for text in GROUPS]
    assert [str(group) for group in groups] == GROUPS
    ovs.ofctl("-O", version, "add-groups", "s1", "-", stdin="\n".join(GROUPS))
    dump = ovs.ofctl("-O", version, "dump-groups", "s1").splitlines()[1:]
    assert sorted(map(Group.parse, dump), key=lambda group: group.id) == groups


def test_a_group_keeps_its_bucket_ids_and_ignores_how_it_selects():
    group = Group.parse(
        "group_id=1,type=select,selection_method=hash,fields(ip_src,ip_dst),bucket=bucket_id:5,3"
    )
    assert group == Group(1, GroupType.SELECT, (Bucket((Output(3),), id=5, weight=1),))
    assert Group.parse(str(group)) == group


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("type=all", 'no "group_id="'),
        ("group_id=1", 'no "type="'),
        ("group_id=1,type=selcet", 'did you mean "select"'),
        ("group_id=1,type=all,bucket=", "needs actions"),
        ("group_id=1,type=all,bucket=goto_table:1", "inside a bucket"),
        ("group_id=1,type=indirect,bucket=1,bucket=2", "one bucket"),
        ("group_id=1,type=all,bucket=bucket_id:1,1,bucket=2", "same bucket_id"),
    ],
)
def test_a_bad_group_is_refused_with_its_cause(text, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        Group.parse(text)


def test_a_rule_can_not_look_under_an_mpls_label():
    with pytest.raises(InputError, match="nw_dst needs ip"):
        Rule.parse("mpls,nw_dst=10.0.0.1 actions=drop")
