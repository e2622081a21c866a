"""Dumps are read as people have them, and no rule is ever lost."""

import pytest

from tests.cli.running import write_files
from veriproxy.errors import InputError
from veriproxy.formats.snapshot import read_snapshot
from veriproxy.model.change import FlowMod, GroupMod, Miss, MissChange, PortChange
from veriproxy.model.rule import Rule
from veriproxy.model.topology import LinkKind, Port, PortFlag, ReservedPort

ONE = "priority=5,ip,in_port=1 actions=output:2"
TWO = "table=1, priority=0 actions=drop"
COUNTED = " cookie=0x0, duration=1.5s, table=0, n_packets=3, n_bytes=180, idle_age=1, "
HEADER = "OFPST_FLOW reply (OF1.3) (xid=0x2):"
SHOW = """\
OFPT_FEATURES_REPLY (xid=0x2): dpid:0000000000000010
n_tables:254, n_buffers:0
capabilities: FLOW_STATS TABLE_STATS PORT_STATS QUEUE_STATS ARP_MATCH_IP
actions: output enqueue set_vlan_vid strip_vlan
 1(eth1): addr:aa:55:aa:55:00:01
     config:     NO_FLOOD
     state:      0
     current:    10GB-FD COPPER
     speed: 10000 Mbps now, 0 Mbps max
 7(patch-br-int-to): addr:aa:55:aa:55:00:02
     config:     0
     state:      STP_BLOCK
 LOCAL(s1): addr:aa:55:aa:55:00:03
     config:     PORT_DOWN
     state:      LINK_DOWN
OFPT_GET_CONFIG_REPLY (xid=0x4): frags=normal miss_send_len=0
"""


@pytest.fixture
def read(tmp_path):
    return lambda files: read_snapshot(write_files(tmp_path, files))


def rules(snapshot, switch="s1"):
    return [c.rule for c in snapshot.changes if isinstance(c, FlowMod) and c.switch == switch]


def ports(snapshot):
    return {c.port.number: c.flags for c in snapshot.changes if isinstance(c, PortChange)}


@pytest.mark.parametrize(
    "text",
    [
        f"{HEADER}\n{COUNTED}{ONE}\n {TWO}\n",
        f"NXST_FLOW reply (xid=0x4): flags=[more]\n{ONE}\nNXST_FLOW reply (xid=0x4):\n{TWO}",
        f"me@lab:~$ sudo ovs-ofctl -O OpenFlow13 dump-flows br0 | grep actions=\n{ONE}\n{TWO}\nme@lab:~$",
        f"[root@lab ~]# ovs-ofctl dump-flows br0\n{ONE}\n{TWO}\n[root@lab ~]# exit\n",
        f"mininet> dpctl dump-flows\n*** s1 {'-' * 40}\n{HEADER}\n{ONE}\n{TWO}\nmininet> \n",
        f"Flows of the core switch, 10:30\n=====\n\n{ONE}\n\n\n{TWO}\n",
        f"# actions=drop\nadd {ONE}  # the uplink\n\t{TWO}\n",
        f"\x1b[32mpriority\x1b[0m=5,ip,in_port=1 \x1b[31mactions=\x1b[0moutput:2\n{TWO}",
        f"$ ovs-ofctl dump-flows s1 table=0\n{ONE}\n$ ovs-ofctl dump-flows s1 table=1\n{TWO}",
        f"{HEADER} {ONE}\n{TWO}",
    ],
)
def test_what_surrounds_the_rules_makes_no_difference(read, text):
    assert rules(read({"s1.flows": text})) == [Rule.parse(ONE), Rule.parse(TWO)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{ONE}\npriority=5,nw_dts=10.0.0.1 actions=drop", ":2: .*nw_dts"),
        ("tp_dst=80 actions=drop", ":1: .*tp_dst"),
        (f"{ONE}\n cookie=0x0, duration=1.5s, table=0, n_pack", ":2: "),
        ("actions=dorp", ':1: no action is named "dorp"'),
        ("actions=output:2x", ":1: .* is neither a port's number nor its name"),
        ("priority 5 ip output 2", ":1: "),
        (f"{ONE}\n,pop_vlan", ":2: .* was a long line wrapped"),
        (f"{ONE}\n...\n{TWO}", ":2: .* left out"),
        (f"{HEADER} flags=[more]\n{ONE}", ":2: the dump is cut off"),
        ("ovs-ofctl: br9 is not a bridge or a socket", ":1: the command that made this file failed"),
        (f"$ ovs-ofctl add-flow s1 '{ONE}'", ":1: "),
        (f"$ ovs-ofctl dump-flows s1\n{ONE}\n$ ovs-ofctl dump-flows s1\n{TWO}", ":4: .*already dumped"),
        ("Dear reader,\nthis is a letter", ":1: .* is not output of ovs-ofctl"),
    ],
)
def test_a_line_that_may_be_a_rule_is_never_passed_over(read, text, message):
    with pytest.raises(InputError, match=r"s1\.flows" + message):
        read({"s1.flows": text})


@pytest.mark.parametrize("banner", ["*** {} ------", "root@lab:~# ovs-ofctl dump-flows {} -O OpenFlow13"])
def test_one_file_can_hold_several_switches(tmp_path, banner):
    text = "\n".join([banner.format("s1"), ONE, banner.format("s2"), TWO, banner.format("s3")])
    snapshot = read_snapshot(write_files(tmp_path, {"all.txt": text}) / "all.txt")
    assert {s: rules(snapshot, s) for s in snapshot.config.topology.switches} == {
        "s1": [Rule.parse(ONE)],
        "s2": [Rule.parse(TWO)],
        "s3": [],
    }


def test_an_empty_file_and_dumps_run_together_get_a_warning(read, caplog):
    snapshot = read({"s1.flows": f"{HEADER}\n{ONE}\n{HEADER}\n{TWO}", "s2.flows": ""})
    assert len(rules(snapshot)) == 2
    assert "s1.flows:3: another dump starts here" in caplog.text and "s2.flows holds nothing" in caplog.text


def test_without_show_a_switch_has_the_ports_that_are_named(read):
    files = {
        "s1.flows": "in_port=1 actions=clone(output:2),enqueue:3:1,LOCAL,FLOOD,write_actions(output:4)",
        "s1.groups": "group_id=1,type=ff,bucket=watch_port:5,actions=output:6",
        "veriproxy.yaml": "table_miss: controller",
    }
    snapshot = read(files)
    assert ports(snapshot) == dict.fromkeys([1, 2, 3, 4, 5, 6, ReservedPort.LOCAL], PortFlag.PRESENT)
    assert MissChange("s1", Miss.CONTROLLER) in snapshot.changes
    assert [type(change) for change in snapshot.changes[-2:]] == [GroupMod, FlowMod]


def test_show_gives_the_ports_their_numbers_and_states(read):
    snapshot = read({"s1.flows": 'in_port=eth1 actions=output:"patch-br-int-to",output:9', "s1.show": SHOW})
    assert rules(snapshot) == [Rule.parse("in_port=1 actions=output:7,output:9")]
    assert ports(snapshot) == {
        1: PortFlag.PRESENT | PortFlag.NO_FLOOD,
        7: PortFlag.PRESENT | PortFlag.NO_RECV | PortFlag.NO_FWD,
        ReservedPort.LOCAL: PortFlag.PRESENT | PortFlag.ADMIN_DOWN | PortFlag.LINK_DOWN,
    }
    assert snapshot.find_port("s1:patch-br-int-to-provnet") == Port("s1", 7)


def test_mininets_port_names_say_their_numbers(read):
    snapshot = read({"s1.flows": 'ip,priority=5,in_port="s1-eth1" actions=output:"s1-eth2"'})
    assert rules(snapshot) == [Rule.parse(ONE)]


def test_a_made_up_number_is_not_one_in_use_and_prints_as_its_name(read):
    text = 'tcp,in_port="tap-1",tp_dst=50002 actions=output:50001,output:eth0'
    snapshot = read({"s1.flows": text})
    assert len(ports(snapshot)) == 3
    assert snapshot.names.respell(str(rules(snapshot)[0])) == text


def test_port_names_give_links_their_kind_unless_it_is_configured(read):
    links = """links:
      - [a:patch-b, b:patch-a]
      - [a:vxlan-0a000001, b:vxlan-0a000002]
      - [a:green, b:green]
      - [a:patch-c, b:eth0]
      - {ports: [a:gre0, b:gre0], kind: wire}"""
    kinds = [
        k.kind for k in read({"a.flows": "", "b.flows": "", "veriproxy.yaml": links}).config.topology.links
    ]
    assert kinds[::2] == [LinkKind.PATCH, LinkKind.TUNNEL, LinkKind.AUTO, LinkKind.AUTO, LinkKind.WIRE]


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"notes.txt": ""}, "it has no NAME.flows"),
        ({"sw1.flows": "", "sw11.show": SHOW}, r'there is no sw11.flows \(did you mean "sw1"'),
        ({"s1.flows": "", "veriproxy.yaml": "switches: {s2: 2}"}, "there is no s2.flows"),
        ({"s1.flows": "", "veriproxy.yaml": "links: [[s1:1, s2:1]]"}, 'no switch is named "s2"'),
        ({"s1.flows": "", "veriproxy.yml": ""}, "rename it"),
        (
            {"s1.flows": "", "s1.show": SHOW, "veriproxy.yaml": "switches: {s1: 10}"},
            "0000000000000010 in its",
        ),
        ({"s1.flows": "actions=output:eth2", "s1.show": SHOW}, r's1.flows:1: .*named "eth2" \(did you'),
        ({"s1.flows": "", "s1.show": SHOW.replace("NO_FLOOD", "ODD")}, 's1.show:6: "ODD" is not'),
        ({"s1.flows": "actions=output:eth2", "veriproxy.yaml": "hosts: {h: s1:2}"}, "which port is s1:2"),
        ({"s1.flows": "", "s1.groups": "group_id=1,type=all\ngroup_id=1,type=all"}, "group 1 is also at"),
    ],
)
def test_files_that_do_not_fit_together_are_refused(read, files, message):
    with pytest.raises(InputError, match=message):
        read(files)


def test_every_public_dump_is_read_whole(data):
    dumps = sorted((data / "flows").glob("*.flows"))
    counts = {p.name: sum(isinstance(c, FlowMod) for c in read_snapshot(p).changes) for p in dumps}
    assert counts == {p.name: p.read_text().count(" actions=") for p in dumps}
    assert counts["ovn-br-int.flows"] == 643


def test_a_single_dump_takes_the_groups_and_ports_beside_it(data):
    assert (
        sum(isinstance(c, GroupMod) for c in read_snapshot(data / "flows/ryu-ecmp.of13.flows").changes) == 1
    )
    assert read_snapshot(data / "flows/neutron-br-tun.of13.flows").find_port("patch-int").number == 1


@pytest.mark.parametrize("line", ["arp actions resubmit(,0)", "arp,action", "priority actions drop"])
def test_a_rule_that_lacks_its_equals_sign_is_no_title(read, line):
    with pytest.raises(InputError, match=r"s1\.flows:1: "):
        read({"s1.flows": f"{line}\n{ONE}"})


def test_a_dump_that_is_cut_off_after_a_whole_one_is_refused_but_a_sorted_one_is_not(read):
    groups = "OFPST_GROUP_DESC reply (OF1.3) (xid=0x2):\n group_id=1,type=all"
    with pytest.raises(InputError, match="cut off"):
        read({"s1.flows": f"{groups}\n{HEADER} flags=[more]\n{ONE}"})
    assert len(rules(read({"s1.flows": f"{ONE}\n{TWO}\n{HEADER}\n{HEADER} flags=[more]"}))) == 2


@pytest.mark.parametrize(
    ("rest", "is_partial"),
    [
        ("table=0", True),
        ("| grep tcp", True),
        ("| head", True),
        ("| grep -v NXST", False),
        ("--rsort", False),
    ],
)
def test_a_dump_of_only_some_rules_gets_a_warning(read, caplog, rest, is_partial):
    read({"s1.flows": f"$ ovs-ofctl dump-flows s1 {rest}\n{ONE}"})
    assert ("s1.flows:1: this command lists only some rules" in caplog.text) == is_partial


def test_a_misnamed_dump_and_a_switch_with_no_ports_get_a_warning(read, caplog):
    read({"s1.flows": ONE, "s1.show": SHOW.splitlines()[0], "s2.flows.txt": ONE, "notes.txt": ""})
    assert "s2.flows.txt, since its name" in caplog.text and "s1.show lists no ports" in caplog.text
    assert "notes.txt" not in caplog.text


def test_a_misnamed_configuration_is_refused(read):
    with pytest.raises(InputError, match="rename it"):
        read({"s1.flows": ONE, "veriproxy.yaml.txt": ""})
