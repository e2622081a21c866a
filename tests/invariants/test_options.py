"""What each invariant's options mean, beyond the one case that breaks it."""

import pytest

from tests.invariants.triangle import NETWORK, verifier
from veriproxy import InputError, PacketSet, Port

# Each switch delivers its own host's packets, and passes the rest on round the triangle.
RING = [
    line
    for n in (1, 2, 3)
    for line in (
        f"s{n} add priority=5,ip,nw_dst=10.0.0.{n},actions=output:1",
        f"s{n} add priority=1,ip,nw_dst=10.0.0.0/30,actions=output:2",
    )
]
ALL_PAIRS = "check: reachability, from: [h1, h2, h3], to: [h1, h2, h3], action: block"


def messages(verdict):
    return [finding.message for finding in verdict.violations]


ACL = "check: acl, to: h3, match: 'ip,nw_dst=10.0.0.3', deliver: true, rules: [{deny: udp}, {permit: tcp}]"
TCP_TO_H3 = ["s1 tcp,actions=output:2", "s2 tcp,actions=output:2", "s3 tcp,actions=output:1"]


def test_an_acl_that_delivers_blocks_the_loss_of_a_permitted_packet(tmp_path):
    network = verifier(tmp_path, f"{ACL}, action: block", lines=TCP_TO_H3)
    assert network.violations == ()
    verdict = network.apply("s2 priority=40000,tcp,tp_dst=80,actions=drop")
    assert verdict.blocked
    assert messages(verdict) == [
        "packets that rule 2 of the list permits don't reach h3: a rule on s2 drops them"
    ]
    assert verdict.violations[0].packets == PacketSet("tcp,nw_dst=10.0.0.3,tp_dst=80")


def test_an_acls_denies_alarm_at_once_and_its_permits_when_changes_settle(tmp_path):
    network = verifier(tmp_path, ACL, lines=TCP_TO_H3)
    verdict = network.apply("s2 delete tcp", "s2 udp,actions=output:2", "s3 udp,actions=output:1")
    assert messages(verdict) == ["packets that rule 1 of the list denies are delivered"]
    assert {"permits" in message for message in messages(network.settle())} == {True}
    assert network.added_since(network) == ()


def test_an_acl_that_delivers_need_deny_nothing(tmp_path):
    network = verifier(
        tmp_path, "check: acl, from: h1, rules: [], default: permit, deliver: true", lines=TCP_TO_H3
    )
    [finding] = network.violations
    assert finding.message.startswith("packets that the list's default permits are not delivered")
    assert finding.packets == PacketSet("") - PacketSet("tcp")


def test_an_uncertain_finding_says_why(tmp_path):
    network = verifier(tmp_path, "check: isolation, from: h1, to: h2", lines=["s2 ip,actions=output:1"])
    assert messages(network.apply("s1 ip,actions=normal")) == [
        "packets from h1 reach h2; uncertain, as NORMAL on s1 forwards by what it has learnt"
    ]


def test_a_slice_may_have_one_cookie(tmp_path):
    network = verifier(tmp_path, "check: slice, cookies: 0, within: arp, action: block")
    assert network.apply("s1 ip,actions=drop").blocked
    assert not network.apply("s1 cookie=1,ip,actions=drop").blocked


def test_between_lists_of_hosts_each_must_get_its_own_packets(tmp_path):
    network = verifier(tmp_path, ALL_PAIRS, lines=RING)
    assert network.violations == ()
    [finding] = network.apply("s2 add priority=9,in_port=3,ip,nw_dst=10.0.0.3,actions=output:1").violations
    assert finding.message.endswith("don't reach h3: they exit at s2:1")
    assert finding.entries == (Port("s1", 1),)
    assert finding.packets == PacketSet("ip,nw_src=10.0.0.1,nw_dst=10.0.0.3,vlan_tci=0")


def test_a_host_need_not_get_through_with_another_hosts_address(tmp_path):
    network = verifier(tmp_path, ALL_PAIRS, lines=RING)
    assert not network.apply("s1 add priority=9,in_port=1,ip,nw_src=10.0.0.2,actions=drop").blocked
    assert network.apply("s1 add priority=9,in_port=1,ip,nw_src=10.0.0.1,actions=drop").blocked


def test_hosts_send_in_their_vlan_and_with_their_mac_addresses(tmp_path):
    hosts = NETWORK.replace("10.0.0.1}", "10.0.0.1, vlan: 7}").replace("0.2}", "0.2, mac: 00:00:00:00:00:02}")
    [finding] = verifier(tmp_path, "check: reachability, from: h1, to: h2", network=hosts).violations
    wanted = "ip,dl_vlan=7,dl_dst=00:00:00:00:00:02,nw_src=10.0.0.1,nw_dst=10.0.0.2"
    assert finding.packets == PacketSet(wanted)


def test_hosts_with_ipv6_addresses_exchange_ipv6(tmp_path):
    hosts = NETWORK.replace("10.0.0.", "fd00::")
    [finding] = verifier(tmp_path, "check: reachability, from: h1, to: h2", network=hosts).violations
    assert finding.packets == PacketSet("ipv6,vlan_tci=0,ipv6_src=fd00::1,ipv6_dst=fd00::2")


def test_reachability_that_is_up_to_the_controller_is_uncertain(tmp_path):
    network = verifier(tmp_path, "check: reachability, from: h1, to: h3, action: block", lines=RING)
    verdict = network.apply("s2 add priority=9,ip,actions=controller")
    assert not verdict.blocked
    assert [finding.certain for finding in verdict.violations] == [False]


def test_reachability_that_is_lost_only_for_a_moment_raises_no_alarm(tmp_path):
    network = verifier(tmp_path, "check: reachability, from: h1, to: h3", lines=RING)
    assert messages(network.apply("s2 delete ip")) == messages(network.apply(RING[3])) == []
    assert messages(network.settle()) == []


def test_without_vlans_each_host_is_in_its_own_vlan(tmp_path):
    hosts = NETWORK.replace("0.1}", "0.1, vlan: 10}").replace("0.2}", "0.2, vlan: 20}")
    network = verifier(tmp_path, "check: vlan_isolation", network=hosts, lines=["s1 add actions=output:2"])
    assert messages(network.apply("s2 add in_port=3,actions=output:1")) == [
        "packets of VLAN 10 exit at a port of VLAN 20",
    ]


def test_each_copy_to_a_trunk_must_have_the_right_tag(tmp_path):
    network = verifier(tmp_path, "check: vlan_isolation, vlans: {10: [h1, s1:4], 20: [h2, s1:4]}")
    rule = "s1 add in_port=1,actions=mod_vlan_vid:10,output:4"
    assert messages(network.apply(rule)) == []
    [message] = messages(network.apply(rule + ",mod_vlan_vid:20,output:4"))
    assert message == "packets of VLAN 10 exit at a trunk with the tag of VLAN 20"


def test_a_controller_may_neither_add_nor_remove_outside_its_slice(tmp_path):
    entry = 'check: slice, controller: "tcp:127.0.0.1:1", within: udp, action: block'
    network = verifier(tmp_path, entry)
    assert not network.apply("s1 add tcp,actions=drop", controller="tcp:127.0.0.1:2").blocked
    for change, blocked in [
        ("add udp,actions=drop", False),
        ("add ip,actions=drop", True),
        ("delete tcp", True),
    ]:
        assert network.apply(f"s1 {change}", controller="tcp:127.0.0.1:1").blocked == blocked


def test_a_controllers_stray_rule_stands_through_a_load_and_may_be_taken_back(tmp_path):
    network = verifier(tmp_path, "check: slice, controller: mine, within: udp, action: block")
    [finding] = network.apply("s1 add tcp,actions=drop", controller="mine", force=True).violations
    assert network.load([]).resolved == ()
    verdict = network.apply("s1 delete tcp", controller="mine")
    assert (verdict.blocked, [one.id for one in verdict.resolved]) == (False, [finding.id])


@pytest.mark.parametrize(
    ("actions", "blocked"),
    [
        ("output:1,mod_vlan_vid:20", False),
        ("mod_vlan_vid:20,output:1", True),
        ("mod_vlan_vid:20,mod_vlan_vid:10,output:1", False),
        ("strip_vlan,output:1", False),
        ("push_vlan:0x8100,set_field:0x1014->vlan_vid,goto_table:1", True),
        ("clone(mod_vlan_vid:20,output:2),output:1", True),
        ("write_actions(output:1,set_field:0x1014->vlan_vid)", True),
        ("move:NXM_NX_REG0[0..11]->NXM_OF_VLAN_TCI[0..11],output:1", True),
    ],
)
def test_a_slice_is_left_by_what_a_rule_sends(actions, blocked, tmp_path):
    entry = "check: slice, cookies: [1, 1], within: dl_vlan=10, rewrite_to: vlan_tci=0, action: block"
    assert verifier(tmp_path, entry).apply(f"s1 add cookie=1,dl_vlan=10,actions={actions}").blocked == blocked


def test_clauses_of_a_conjunction_neither_conflict_nor_shadow(tmp_path):
    lines = [
        f"s1 add priority=9,{match},actions=conjunction(1,{n}/2)" for n, match in ((1, "ip"), (2, "tcp"))
    ]
    lines.append("s1 add priority=1,tcp,actions=drop")
    assert verifier(tmp_path, "check: overlap", "check: shadowed", lines=lines).violations == ()


@pytest.mark.parametrize("field", ["in_port=2", "reg0=1", "tun_id=5", "ct_state=+trk", "dl_vlan=3", "ipv6"])
def test_a_rule_is_shadowed_on_any_field(field, tmp_path):
    network = verifier(tmp_path, "check: shadowed, action: block", lines=[f"s1 add {field},actions=drop"])
    assert network.apply(f"s1 add priority=1,{field},actions=output:1").blocked
    assert not network.apply("s1 add priority=1,actions=output:1").blocked


def test_with_any_priority_an_exception_to_a_rule_is_a_conflict(tmp_path):
    assert verifier(tmp_path, "check: overlap", lines=RING).violations == ()
    assert len(verifier(tmp_path, "check: overlap, any_priority: true", lines=RING).violations) == 3


def test_a_next_hop_that_changes_back_and_forth_is_reported_each_time(tmp_path):
    network = verifier(tmp_path, "check: next_hop_change, at: s1, from: h1", lines=RING)
    for old, new in ((2, 3), (3, 2), (2, 3)):
        verdict = network.apply(f"s1 add priority=9,ip,nw_dst=10.0.0.3,actions=output:{new}")
        assert messages(verdict) == [f"the next hop changes from s1:{old} to s1:{new}"]


@pytest.mark.parametrize(
    ("entry", "error"),
    [
        ("check: isolaton", 'check: no invariant is named "isolaton" (did you mean "isolation"?)'),
        ("check: isolation, form: h1, to: h2", 'form: isolation has no option "form" (did you mean "from"?)'),
        ("check: isolation, from: h1", 'isolation needs the option "to"'),
        (
            "check: isolation, from: h33, to: h1",
            'from: no host or switch is named "h33" (did you mean "h3"?)',
        ),
        ("check: isolation, from: s1:2, to: h1", "from: s1:2 is not an edge port"),
        ("check: isolation, from: s1:eth0, to: h1", 'from: no port is named "eth0"'),
        ("check: isolation, from: h2, to: h1, match: tp_dts=2", "tp_dst"),
        ("check: waypoint, from: h2, to: h1, through: s22", '"s22" (did you mean "s2"?)'),
        ("check: path_length, limit: 0", "from 1 to 255, not 0"),
        ("check: path_length, limit: many", "limit: input should be a valid integer"),
        ("check: acl, rules: [{allow: ip}]", "rules: item 1: input should be 'permit' or 'deny'"),
        ("check: acl, rules: [{permit: ip, deny: tcp}]", "one permit or deny"),
        ("check: acl, rules: [{permit: ip}], default: permit", "deny nothing"),
        ("check: acl, rules: [{deny: 'tcp,in_port=1'}]", "have no in_port; say where they enter"),
        ("check: isolation, from: h1, to: h2, except: [reg0=1]", "have no reg0"),
        ("check: isolation, from: h1, to: h2, match: tcp,tp_dst=22", "needs quotes"),
        ("check: waypoint, from: h1, to: h2, via: s3", "(it has from, to, through, match, except)"),
        ("check: path_length, limit: true", "expected a number, not true"),
        ("check: slice, within: ip, cookies: [1, 2, 3]", "the first and the last"),
        ("check: vlan_isolation", 'give "vlans"'),
        ("check: vlan_isolation, vlans: {5000: h1}", "from 1 to 4094, not 5000"),
        ("check: consistency, switches: s1", "at least two"),
        ("check: slice, within: ip", "whose slice"),
        ("check: slice, within: ip, cookies: [2, 1]", "the first and the last"),
        (
            "check: loop, on_error: blok",
            'on_error: expected alarm or block, not "blok" (did you mean "block"?)',
        ),
    ],
)
def test_a_mistake_is_refused_at_the_start_with_its_place(entry, error, tmp_path):
    with pytest.raises(InputError, match=r"veriproxy.yaml:9: invariants\[0\]") as raised:
        verifier(tmp_path, entry)
    assert error in str(raised.value)


@pytest.mark.parametrize(
    "entry",
    [
        "check: isolation, from: h1, to: h2",
        "check: reachability, from: h1, to: h2",
        "check: waypoint, from: h1, to: h2, through: s3",
        "check: k_monitor, monitors: s3",
        "check: path_length, limit: 1",
        "check: acl, rules: [{deny: ip}]",
        "check: vlan_isolation, vlans: {10: h1}",
        "check: consistency, switches: [s1, s2]",
    ],
)
@pytest.mark.parametrize("actions", ["group:9", "normal"])
def test_what_the_model_cannot_know_is_no_pass(entry, actions, tmp_path):
    network = verifier(tmp_path, entry, lines=["s2 add ip,actions=output:1"])
    network.apply(f"s1 add ip,actions={actions}")
    network.settle()
    assert not all(finding.certain for finding in network.violations)
    assert network.errors == {}
