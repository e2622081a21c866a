"""Postcards on a fat-tree of real Open vSwitch, with faults put in behind the proxy's back.

VERIPROXY_FAULT_SEEDS is the number of random sets of cases.
"""

import os
import re
from itertools import count
from random import Random

import pytest

from tests.audit import fat_tree
from tests.audit.fat_tree import Case, multipath, replication
from tests.audit.network import build, connect, running_proxy, send, udp
from tests.proxy.harness import Controller
from tests.support import wait_for
from veriproxy.audit import postcards
from veriproxy.lab.ovs import OpenVSwitch
from veriproxy.model.change import parse_change
from veriproxy.openflow.encode import encode_change
from veriproxy.verify.fault import FaultKind

SEEDS = range(int(os.environ.get("VERIPROXY_FAULT_SEEDS", 1)))


class Tree:
    """A case's traffic is told from the others' by its UDP port, which is its key in `cases`."""

    def __init__(self, ovs, proxy, sessions):
        self.ovs, self.proxy, self.sessions = ovs, proxy, sessions
        self.cases, self.loss = {}, 0.0
        self._ports, self._serials, random = count(100), count(), Random(1)
        take = proxy.instruments.on_postcard
        proxy.instruments.on_postcard = lambda card: random.random() >= self.loss and take(card)

    def change(self, switch, *lines):
        """As the controller."""
        frames = [encode_change(parse_change(f"{switch} {line}")) for line in lines]
        assert self.sessions[switch].transact(frames) == []

    def install(self, *cases):
        self.cases = {next(self._ports): case for case in cases}
        for switch in fat_tree.SWITCHES:
            routed = [
                (port, case.routes[switch]) for port, case in self.cases.items() if switch in case.routes
            ]
            self.change(switch, *(f"add priority=9,udp,tp_dst={port},actions={way}" for port, way in routed))
        return list(self.cases)

    def send(self):
        """One packet for each case, from one of several flows."""
        serial = next(self._serials)
        for port, case in self.cases.items():
            send(
                self.ovs,
                case.entry,
                udp("10.7.7.7", f"10.9.9.{serial % 8}", port, serial << 16 | port),
            )

    def under_traffic(self, condition, what):
        return wait_for(lambda: self.send() or condition(), what)

    def checked(self, cards):
        evidence = self.proxy.proxy.audit.faults.evidence
        goal = evidence["postcards", "checked"] + cards
        self.under_traffic(lambda: evidence["postcards", "checked"] >= goal, "postcards to be checked")

    def found(self, faults=None):
        """The standing faults of each case. Those of earlier cases may still be coming."""
        found = {}
        for fault in self.proxy.faults if faults is None else faults:
            found.setdefault(fault.example.get("tp_dst")[0], []).append(fault)
        return {port: faults for port, faults in found.items() if port in self.cases}

    def raised(self):
        return self.found(self.proxy.raised)

    def verdicts(self):
        return {port: [(one.kind, one.switches) for one in faults] for port, faults in self.found().items()}

    def await_verdicts(self, wanted):
        try:
            self.under_traffic(lambda: self.verdicts() == wanted, "the faults")
        finally:
            assert self.verdicts() == wanted


@pytest.fixture(scope="module")
def shared_tree(ovs_installed):
    with OpenVSwitch() as ovs, Controller() as controller:
        text = build(ovs, fat_tree.SWITCHES, fat_tree.LINKS, fat_tree.HOSTS)
        with running_proxy(
            ovs.workspace.path, text + "audit: {tables: off, postcards: udp}", controller
        ) as proxy:
            connect(ovs, fat_tree.SWITCHES, *proxy.ports)
            tree = Tree(ovs, proxy, dict(zip(fat_tree.SWITCHES, controller.accept_all(20), strict=True)))
            for switch in fat_tree.SWITCHES[:-4]:
                tree.change(switch, f"group add {fat_tree.UP}")
            proxy.wait_until_ready(*fat_tree.SWITCHES)
            yield tree


@pytest.fixture
def tree(shared_tree):
    shared_tree.loss = 0.0
    return shared_tree


def break_switches(tree, random):
    """Each case's rule is rewritten, or overridden by another. Returns the repairs, for ovs-ofctl."""
    repairs = []
    for port, case in tree.cases.items():
        priority = random.choice([9, 500])
        rule = f"priority={priority},udp,tp_dst={port}"
        tree.ovs.ofctl("add-flow", case.culprit, f"{rule},actions={case.wrong}")
        undo = (
            ("mod-flows", f"{rule},actions={case.routes[case.culprit]}")
            if priority == 9
            else ("del-flows", rule)
        )
        repairs.append(("--strict", undo[0], case.culprit, undo[1]))
    return repairs


def all_cases(random):
    return [make(kind, random) for make in (multipath, replication) for kind in fat_tree.KINDS]


@pytest.mark.parametrize("seed", SEEDS)
def test_each_of_the_five_kinds_gets_its_kind_and_switch_and_resolves_when_repaired(tree, seed):
    random = Random(seed)
    tree.install(*all_cases(random))
    tree.checked(300)
    assert not tree.raised()
    repairs = break_switches(tree, random)
    tree.await_verdicts({port: [(case.kind, (case.culprit,))] for port, case in tree.cases.items()})
    for port, (fault,) in tree.found().items():
        case = tree.cases[port]
        assert fault.expected != fault.observed
        for path in fault.expected, fault.observed:
            assert f"{path[0].switch}:{path[0].in_port}" == case.entry
            assert case.culprit in {hop.switch for hop in path}
    for repair in repairs:
        tree.ovs.ofctl(*repair)
    tree.await_verdicts({})


@pytest.mark.parametrize("seed", SEEDS)
def test_with_a_tenth_of_the_postcards_lost_the_faulty_switch_is_always_among_the_suspects(tree, seed):
    random, tree.loss = Random(f"loss {seed}"), 0.1
    tree.install(*all_cases(random))
    tree.checked(1000)
    assert not tree.raised()
    break_switches(tree, random)
    tree.await_verdicts({port: [(case.kind, (case.culprit,))] for port, case in tree.cases.items()})
    for port, faults in tree.raised().items():
        assert all(
            tree.cases[port].culprit in fault.switches and len(fault.switches) <= 2 for fault in faults
        )


def test_faults_in_groups_rewrites_and_rules_with_the_right_port_are_told_apart(tree):
    def line(actions):
        return Case(None, "e00:1", {"e00": "output:3", "a00": actions, "e01": "output:1", "c00": "drop"})

    for group in 7, 8, 9:
        tree.change("a00", f"group add group_id={group},type=all,bucket=mod_nw_dst:10.0.1.2,output:2")
    lost, copied, rewritten, hidden, stale = tree.install(
        *map(line, ["group:7", "group:8", "group:9", "output:2", "output:2"])
    )
    (old,) = tree.ovs.ofctl("--no-stats", "dump-flows", "e01", f"udp,tp_dst={stale}").splitlines()
    tree.change("e01", f"modify_strict priority=9,udp,tp_dst={stale},actions=output:2")
    tree.ovs.ofctl("add-flow", "e01", old)  # as if it had ignored the change
    tree.ovs.ofctl("add-flow", "a00", f"priority=10,udp,tp_dst={hidden},actions=output:2")
    tree.ovs.ofctl("mod-group", "a00", "group_id=7,type=all")
    tree.ovs.ofctl("insert-buckets", "a00", "group_id=8,command_bucket_id=last,bucket=bucket_id=5,output:3")
    tree.ovs.ofctl("mod-group", "a00", "group_id=9,type=all,bucket=mod_nw_dst:10.0.1.3,output:2")
    tree.await_verdicts(
        {
            lost: [(FaultKind.UNEXPECTED_TOTAL_DROP, ("a00", "e01"))],
            copied: [(FaultKind.PARTIAL_UNEXPECTED_FORWARDING, ("a00",))],
            rewritten: [(FaultKind.WRONG_REWRITE, ("a00",))],
            hidden: [(FaultKind.WRONG_RULE, ("a00",))],
            stale: [(FaultKind.WRONG_RULE, ("e01",))],
        }
    )
    assert "nw_dst" in tree.found()[rewritten][0].message


def test_healthy_traffic_gives_no_fault_while_its_rules_keep_changing(tree):
    random, tree.loss = Random(3), 0.1
    pipeline = Case(None, "e30:1", {"e30": "push_vlan:0x8100,set_field:4101->vlan_vid,goto_table:1"})
    pipeline.routes |= {"a30": "set_field:0->vlan_tci,output:2", "a31": "NORMAL", "e31": "CONTROLLER:100"}
    ports = tree.install(multipath(FaultKind.UNEXPECTED_TOTAL_DROP, random), pipeline)
    routes = [(ports[0], *route) for route in tree.cases[ports[0]].routes.items()]
    evidence = tree.proxy.proxy.audit.faults.evidence
    goal = evidence["postcards", "checked"] + 400 * len(SEEDS)

    def churn():
        port, switch, actions = random.choice(routes)
        match = f"priority=9,udp,tp_dst={port}"
        tree.change(
            switch, random.choice([f"delete_strict {match}", f"modify udp,tp_dst={port},actions=drop"])
        )
        tree.send()
        tree.change(switch, f"add {match},actions={actions}")
        tree.change("e30", f"add table=1,actions=output:{random.choice([3, 4])}")
        return evidence["postcards", "checked"] >= goal

    wait_for(lambda: tree.send() or churn(), "postcards to be checked", 60 * len(SEEDS))
    assert not tree.raised()


def test_past_the_rate_the_switches_stop_sending_postcards_and_forward_as_before(tree, monkeypatch):
    monkeypatch.setattr(postcards, "RATE", 20)
    monkeypatch.setattr(postcards, "BURST", 30)
    tree.install(Case(None, "e20:1", {"e20": "output:2"}))

    def catches():
        return re.search("priority=65535,udp", tree.ovs.ofctl("dump-flows", "e20", "table=0"))

    tree.checked(1)
    before, sent = tree.ovs.sent("e20:2"), 0
    while catches():
        send(tree.ovs, "e20:1", *(udp("10.7.7.7", port=min(tree.cases), serial=sent + n) for n in range(10)))
        sent += 10
    wait_for(lambda: tree.ovs.sent("e20:2") == before + sent)
    wait_for(catches)
    assert any("followed in spells" in text for text in tree.proxy.warnings)
    assert not tree.raised()
