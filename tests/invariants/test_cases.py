"""For each invariant, a network where it holds and a rule that breaks it: live, checked and replayed."""

from dataclasses import dataclass

import pytest

from tests.cli.running import run_json
from tests.invariants.triangle import configuration, snapshot, trace, verifier
from veriproxy import PacketSet

# h1 reaches h3 by way of s2. What is sent to 10.9.9.9 goes straight to s3, which has no rule for it.
ROUTES = (
    "s3 add priority=5,ip,nw_dst=10.0.0.3,actions=output:1",
    "s2 add priority=5,ip,nw_dst=10.0.0.3,actions=output:2",
    "s1 add priority=5,ip,nw_dst=10.0.0.3,actions=output:2",
    "s1 add priority=5,ip,nw_dst=10.9.9.9,actions=output:3",
)
SHORTCUT = "s1 add priority=9,tcp,nw_dst=10.0.0.3,actions=output:3"
REWRITES = "s1 add priority=9,tcp,nw_dst=10.9.9.9,actions=mod_nw_dst:10.0.0.3,output:3"
MISLEADS = "s1 add priority=9,tcp,nw_dst=10.0.0.3,actions=mod_nw_dst:10.9.9.9,output:2"
TO_H3, ALIAS = "tcp,nw_dst=10.0.0.3", "tcp,nw_dst=10.9.9.9"
FILTER = "s2 add priority=9,tcp,tp_dst=22,actions=drop"


@dataclass(frozen=True)
class Case:
    check: str
    options: str
    breaking: str
    packets: str
    more: tuple[str, ...] = ()  # further rules under which it still holds

    @property
    def lines(self):
        return [*ROUTES, *self.more]

    def entry(self, action="alarm"):
        return ", ".join(filter(None, (f"check: {self.check}", f"action: {action}", self.options)))


SSH = 'from: h1, to: h3, match: "tcp,tp_dst=22"'
ACL = 'from: h1, rules: [{permit: "tcp,nw_src=10.7.0.0/16"}, {deny: "tcp,tp_dst=22"}, {permit: ip}]'
SLICE = 'cookies: [0x10, 0x1f], within: ["ip,nw_dst=10.1.0.0/16", "ip,nw_dst=10.2.0.0/16"]'
IN_SLICE = ("s1 add cookie=0x10,ip,nw_dst=10.1.0.0/16,actions=mod_nw_dst:10.2.0.1,output:2",)
CLOSED = "s3 add priority=20,in_port=4,actions=drop"
VLANS = "vlans: {10: [h1, h2, h3], 20: [s3:4]}"
SENT = ",nw_src=10.0.0.1,vlan_tci=0"
CASES = {
    "isolation": Case("isolation", SSH, SHORTCUT, f"{TO_H3},tp_dst=22", (FILTER,)),
    "isolation-rewrite": Case("isolation", SSH, REWRITES, f"{ALIAS},tp_dst=22", (FILTER,)),
    "reachability": Case("reachability", "from: h1, to: h3", FILTER, f"{TO_H3},tp_dst=22{SENT}"),
    "reachability-rewrite": Case("reachability", "from: h1, to: h3", MISLEADS, TO_H3 + SENT),
    "waypoint": Case("waypoint", "from: h1, to: h3, through: s2", SHORTCUT, TO_H3),
    "waypoint-rewrite": Case("waypoint", "from: h1, to: h3, through: [s1, s2]", REWRITES, ALIAS),
    "k_monitor": Case("k_monitor", "monitors: [s2, s3]", "s1 add priority=9,arp,actions=in_port", "arp"),
    "k_monitor-rewrite": Case("k_monitor", "monitors: s2, from: s1", REWRITES, ALIAS),
    "path_length": Case(
        "path_length",
        "limit: 2, from: h2",
        "s2 add priority=9,tcp,nw_dst=10.0.0.3,actions=output:3",
        TO_H3,
        (SHORTCUT,),
    ),
    "path_length-rewrite": Case(
        "path_length",
        "limit: 2, from: h2, to: h3",
        REWRITES,
        ALIAS,
        ("s2 add priority=9,ip,nw_dst=10.9.9.9,actions=output:3",),
    ),
    "acl": Case("acl", ACL, "s1 add arp,actions=in_port", "arp", (FILTER,)),
    "acl-rewrite": Case(
        "acl",
        ACL,
        "s1 add priority=9,tcp,nw_src=10.8.0.1,nw_dst=10.0.0.3,actions=mod_tp_dst:80,output:2",
        f"{TO_H3},nw_src=10.8.0.1,tp_dst=22",
        (FILTER, "s1 add priority=7,tcp,nw_src=10.7.0.0/16,actions=output:3"),
    ),
    "vlan_isolation": Case(
        "vlan_isolation", VLANS, "s3 add priority=9,tcp,in_port=3,actions=output:4", TO_H3, (CLOSED,)
    ),
    "vlan_isolation-rewrite": Case(
        "vlan_isolation",
        VLANS,
        "s1 add priority=9,arp,vlan_tci=0,actions=mod_vlan_vid:20,output:3",
        "arp,vlan_tci=0",
        ("s3 add priority=9,in_port=2,arp,dl_vlan=20,actions=strip_vlan,output:4", CLOSED),
    ),
    "consistency": Case(
        "consistency", "switches: [s1, s2]", "s1 add priority=9,tcp,nw_dst=10.0.0.3,actions=output:1", TO_H3
    ),
    "consistency-rewrite": Case("consistency", "switches: [s1, s2]", REWRITES, ALIAS, (SHORTCUT,)),
    "next_hop_change": Case("next_hop_change", "", SHORTCUT, TO_H3),
    "next_hop_change-rewrite": Case("next_hop_change", "at: s2, from: h1", MISLEADS, TO_H3),
    "overlap": Case(
        "overlap",
        "",
        "s2 add priority=5,tcp,actions=drop",
        TO_H3,
        ("s2 add priority=5,udp,actions=output:2", FILTER),
    ),
    "overlap-rewrite": Case("overlap", "", "s2 add priority=5,tcp,actions=mod_tp_dst:1,output:2", TO_H3),
    "shadowed": Case("shadowed", "", f"s2 add priority=4,{TO_H3},actions=drop", TO_H3, (FILTER,)),
    "shadowed-union": Case(
        "shadowed",
        "",
        "s2 add priority=8,ip,nw_src=128.0.0.0/1,actions=drop",
        "ip,nw_dst=10.0.0.3",
        ("s2 add priority=9,ip,nw_src=0.0.0.0/1,actions=output:2",),
    ),
    "slice": Case(
        "slice", SLICE, "s1 add cookie=0x1f,udp,nw_dst=10.3.0.1,actions=drop", "udp,nw_dst=10.3.0.1", IN_SLICE
    ),
    "slice-rewrite": Case(
        "slice",
        SLICE,
        "s1 add cookie=0x11,udp,nw_dst=10.2.0.1,actions=mod_nw_dst:10.0.0.3,output:2",
        "udp,nw_dst=10.2.0.1",
        IN_SLICE,
    ),
}
each_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


def packets_of(violations):
    found = PacketSet.empty()
    for term in (term for violation in violations for term in violation["packets"]):
        assert not term["except"]
        found |= PacketSet(term["match"])
    return found


@each_case
def test_the_rule_that_breaks_it_is_blocked_with_exactly_its_packets(case, tmp_path):
    network = verifier(tmp_path, case.entry("block"), lines=case.lines)
    assert network.violations == ()
    verdict = network.apply(case.breaking)
    assert verdict.blocked
    [finding] = verdict.violations
    assert (finding.invariant, finding.certain, finding.packets) == (
        case.check,
        True,
        PacketSet(case.packets),
    )
    assert finding.example in finding.packets
    assert network.rule_count == len(case.lines)
    assert network.violations == ()


@each_case
def test_an_alarm_stands_until_the_rule_is_deleted(case, tmp_path):
    network = verifier(tmp_path, case.entry(), lines=case.lines)
    [finding] = network.apply(case.breaking).violations + network.settle().violations
    stands = [] if case.check == "next_hop_change" else [finding.id]
    assert [one.id for one in network.violations] == stands
    undo = case.breaking.replace(" add ", " delete_strict ").partition(",actions")[0]
    undo = ",".join(part for part in undo.replace("strict ", "strict ,").split(",") if "cookie" not in part)
    resolved = network.apply(undo).resolved + network.settle().resolved
    assert [one.id for one in resolved] == stands
    assert network.violations == ()


@each_case
def test_check_passes_the_good_snapshot_and_fails_the_bad(case, tmp_path):
    config = configuration(case.entry())
    good = snapshot(tmp_path / "good", config, case.lines)
    bad = snapshot(tmp_path / "bad", config, [*case.lines, case.breaking])
    assert run_json("check", good, "--baseline", good)[0] == run_json("check", good)[0] == 0
    for flags in [("--baseline", good), ()][: 1 if case.check == "next_hop_change" else 2]:
        status, report = run_json("check", bad, *flags)
        assert (status, packets_of(report["violations"])) == (1, PacketSet(case.packets))


@each_case
def test_replay_passes_until_the_last_change(case, tmp_path):
    path = trace(
        tmp_path, configuration(f"name: mine, {case.entry()}", "check: loop"), [*case.lines, case.breaking]
    )
    assert run_json("replay", path, "--invariant", case.check, "--stop-after", len(case.lines))[0] == 0
    status, report = run_json("replay", path, "--invariant", "mine")
    assert status == 1
    if case.check == "next_hop_change":
        assert (report["transient"], report["violations"]) == (1, [])
    else:
        assert packets_of(report["violations"]) == PacketSet(case.packets)
