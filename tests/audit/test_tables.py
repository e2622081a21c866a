"""Rules that a switch has lost, gained or altered behind the controller's back."""

import pytest
from os_ken.ofproto import ofproto_v1_3 as ofp

from tests.openflow.transcript import (
    EDGE,
    LOOP,
    Transcript,
    World,
    add,
    delete,
    error,
    flow_mod,
    flow_removed,
)
from tests.proxy.harness import OF10, OF13, Controller, start_proxy
from veriproxy.audit import tables
from veriproxy.audit.auditor import Auditor
from veriproxy.formats.audit_config import AuditConfig
from veriproxy.openflow.commands import Side

ROUTE, ALTERED, STRANGER = add("10.0.0.0/8", EDGE), add("10.0.0.0/8", 3), add("12.0.0.0/8", EDGE)


class Audited:
    """s1 with ROUTE. `told` has each event's kind, or "resolved", with its id."""

    def __init__(self):
        self.world, self.told, self.faults = World(tables=60), [], []
        self.auditor = Auditor(self.world.network, self)
        self.auditor.configure(AuditConfig())
        self.s1 = Transcript(self.world, 1 << 30).connect(ROUTE)

    def fault(self, fault, *, resolved=False):
        self.told.append(("resolved" if resolved else fault.kind, fault.id))
        self.faults.append(fault)
        self.rules_then = self.world.rules()

    def read(self, *flows):
        self.s1.wait(60)
        self.s1.answer(*flows)
        return self.news()

    def news(self):
        told, self.told = self.told, []
        return [kind for kind, _ in told]


@pytest.fixture
def audit():
    return Audited()


@pytest.mark.parametrize(
    ("flows", "kind"),
    [([], "missing_rule"), ([ALTERED], "altered_rule"), ([ROUTE, STRANGER], "foreign_rule")],
)
def test_a_difference_is_reported_once_before_it_is_taken_in_and_resolves_when_repaired(audit, flows, kind):
    before = audit.world.rules()
    assert audit.read(ROUTE) == []
    assert (audit.read(*flows), audit.rules_then) == ([kind], before)
    assert (audit.read(*flows), len(audit.world.rules())) == ([], len(flows))
    assert audit.read(ROUTE) == ["resolved"]
    assert audit.faults[0].id == audit.faults[1].id


def test_a_fault_keeps_its_id_when_it_turns_into_another(audit):
    assert audit.read(ALTERED) + audit.read() + audit.read(ROUTE) == [
        "altered_rule",
        "missing_rule",
        "resolved",
    ]
    assert len({fault.id for fault in audit.faults}) == 1


@pytest.mark.parametrize(
    ("change", "resolved"),
    [
        (ROUTE, True),
        (delete("10.0.0.0/8"), True),
        (flow_mod(ofp.OFPFC_DELETE, table=ofp.OFPTT_ALL), True),
        (flow_mod(ofp.OFPFC_MODIFY, "10.0.0.0/7", EDGE), False),  # it brings no rule back
        (flow_mod(ofp.OFPFC_DELETE, "10.0.0.0/9"), False),
        (add("10.0.0.0/8", EDGE, priority=11), False),
        (add("10.0.0.0/8", LOOP), False),  # it is blocked
    ],
)
def test_a_missing_rule_is_resolved_when_the_controller_says_something_new_about_it(audit, change, resolved):
    audit.read()
    audit.s1.controller_says(change)
    assert audit.news() == ["resolved"] * resolved


def test_a_foreign_rule_that_is_reported_removed_is_resolved(audit):
    audit.read(ROUTE, STRANGER)
    audit.s1.switch_says(flow_removed(STRANGER))
    assert audit.news() == ["resolved"]


def test_a_rule_that_is_added_again_as_its_removal_is_reported_is_not_foreign(audit):
    audit.s1.controller_says(ROUTE)
    audit.s1.switch_says(flow_removed(ROUTE, ofp.OFPRR_IDLE_TIMEOUT))
    assert audit.world.rules() == []
    assert audit.read(ROUTE, STRANGER) == ["foreign_rule"]


def test_a_rejected_change_is_no_fault_but_hides_no_other(audit):
    other = add("13.0.0.0/8", EDGE)
    audit.s1.controller_says(other)
    audit.s1.switch_says(error(other))
    audit.s1.answer(ROUTE, STRANGER)
    assert audit.news() == ["foreign_rule"]


def test_neither_an_expiry_nor_a_restart_is_a_fault(audit):
    audit.s1.controller_says(add("13.0.0.0/8", EDGE, hard_timeout=100))
    assert audit.read(ROUTE) == []
    audit.s1.run(audit.s1.channel.disconnect(Side.SWITCH))
    Transcript(audit.world, 1 << 30).connect()
    assert (audit.news(), audit.world.rules()) == ([], [])


def test_many_differences_are_a_few_faults_and_the_last_ends_with_the_last_of_its_rules(audit):
    many = [add(f"13.{n}.0.0/16", EDGE) for n in range(50)]
    assert audit.read(ROUTE, *many) == ["foreign_rule"] * (tables.SINGLY + 1)
    assert audit.faults[-1].message.endswith("and so for 29 more")
    audit.read(ROUTE, *many[::2])
    assert audit.faults[tables.SINGLY] in [each.fault for each in audit.auditor.faults.standing.values()]
    audit.read(ROUTE)
    assert audit.auditor.faults.standing == {}


def test_turning_it_off_resolves_its_faults(audit):
    audit.read()
    audit.auditor.configure(AuditConfig(tables=None))
    assert audit.news() == ["resolved"]


@pytest.mark.parametrize("version", [OF10, OF13], ids=["1.0", "1.3"])
def test_on_open_vswitch_edits_by_hand_are_faults_and_learnt_rules_are_not(ovs, version):
    ovs.add_bridge("s1", ports=[1, 2, 3])
    with Controller(version) as controller:
        proxy = start_proxy(ovs.workspace, controller.port, "switches: {s1: 1}\naudit: {tables: 0.1}")
        ovs.set_controller("s1", f"tcp:127.0.0.1:{proxy.port}")
        s1 = controller.accept()
        learn = "arp,actions=learn(table=1,NXM_OF_ETH_DST[]=NXM_OF_ETH_SRC[],output:NXM_OF_IN_PORT[])"
        meant = [f"ip,nw_dst=10.0.{n}.0/24,actions=mod_vlan_vid:5,output:1" for n in (1, 2)]
        assert s1.flows(learn, *meant) == []
        ovs.inject("s1:1", "arp")
        proxy.wait_for(lambda: "table=1," in ovs.ofctl("dump-flows", "s1", "table=1"), "a learnt rule")
        ovs.ofctl("del-flows", "s1", "ip,nw_dst=10.0.1.0/24")
        ovs.ofctl("mod-flows", "s1", "ip,nw_dst=10.0.2.0/24,actions=output:2")
        ovs.ofctl("add-flow", "s1", "ip,nw_dst=10.0.3.0/24,actions=output:3")
        ovs.ofctl("add-group", "s1", "group_id=7,type=all,bucket=output:1")
        proxy.wait_for(lambda: len(proxy.events()) == 4, "four faults")
        faults = {(each["kind"], each["example"]): each for each in proxy.events()}
        assert set(faults) == {
            ("missing_rule", "ip,nw_dst=10.0.1.1"),
            ("altered_rule", "ip,nw_dst=10.0.2.1"),
            ("foreign_rule", "ip,nw_dst=10.0.3.1"),
            ("foreign_rule", ""),
        }
        altered = faults["altered_rule", "ip,nw_dst=10.0.2.1"]
        assert (altered["event"], altered["switches"]) == ("fault", ["s1"])
        assert altered["observed"][0]["rules"] == ["ip,nw_dst=10.0.2.0/24 actions=output:2"]
        assert "FAULT  altered_rule  at s1  (from tables)" in proxy.output()

        ovs.ofctl("del-flows", "s1", "ip,nw_dst=10.0.3.0/24")
        ovs.ofctl("del-groups", "s1")
        assert s1.flows(*meant) == []
        proxy.wait_for(lambda: len(proxy.events()) == 8, "their end")
        assert {each["id"] for each in proxy.events()[4:] if each["event"] == "resolved"} == {
            each["id"] for each in faults.values()
        }
