"""A Verifier that is given another configuration, with its rules in place."""

import random
from dataclasses import replace

import pytest

from veriproxy.errors import InputError
from veriproxy.model.topology import Host, Link, Port, Topology
from veriproxy.verify.catalogue import Catalogue
from veriproxy.verify.policy import Policy, Response
from veriproxy.verify.reconfigure import Reconfiguration
from veriproxy.verify.verifier import Verifier

LOOP = Policy("loop")
ISOLATION = Policy("isolation", options={"from": "h1", "to": "h2"})
PLUGIN = """
from veriproxy import Violation, invariant

@invariant(match="ip")
def picky(graph):
    for path in graph.paths():
        if {condition}:
            yield Violation("I don't like it", path)
"""


def pair(a="a", b="b", ports=(2, 3)):
    ends = [(Port(a, number), Port(b, number)) for number in ports]
    links = tuple(Link(*way) for one in ends for way in (one, one[::-1]))
    return Topology({a: 1, b: 2}, links, (Host("h1", Port(a, 1)), Host("h2", Port(b, 1))))


def looping(*policies, plugins=()):
    verifier = Verifier(pair(), policies, plugins=plugins)
    verifier.apply("a add ip,nw_dst=10.0.0.1,actions=output:2", "b add ip,nw_dst=10.0.0.1,actions=output:3")
    verifier.apply("a add ip,nw_dst=10.0.0.2,actions=output:2", "b add ip,nw_dst=10.0.0.2,actions=output:1")
    verifier.settle()
    return verifier


def reconfigure(verifier, topology, *policies, plugins=(), renames=None, retired=(), seen="abxy"):
    """The invariants that it alarms on, and the ids that it resolves."""
    plan = Reconfiguration(verifier, topology, policies, Catalogue(plugins))
    verdicts = verifier.apply(*plan.begin(renames or {}, retired, set(seen)), force=True), plan.finish()
    alarms = [finding.invariant for verdict in verdicts for finding in verdict.violations]
    return alarms, [finding.id for verdict in verdicts for finding in verdict.resolved]


def ids(verifier):
    return [finding.id for finding in verifier.violations]


def test_a_standing_violation_keeps_its_id_when_its_policy_starts_to_block():
    verifier = looping(LOOP)
    [standing] = ids(verifier)
    assert reconfigure(verifier, pair(), ISOLATION, replace(LOOP, action="block")) == (["isolation"], [])
    assert standing in ids(verifier)
    another = ("a add ip,nw_dst=10.0.0.3,actions=output:2", "b add ip,nw_dst=10.0.0.3,actions=output:3")
    assert verifier.apply(*another).blocked
    assert [one.id for one in verifier.apply("b delete ip,nw_dst=10.0.0.1").resolved] == [standing]


def test_a_removed_policy_resolves_its_violations_and_checks_no_more():
    verifier = looping(LOOP, ISOLATION)
    loop, isolation = ids(verifier)
    assert reconfigure(verifier, pair(), ISOLATION) == ([], [loop])
    assert verifier.apply("a add arp,actions=output:2", "b add arp,actions=output:3").violations == ()
    assert ids(verifier) == [isolation]


def test_links_and_hosts_are_checked_as_they_are_now():
    verifier = looping(LOOP, ISOLATION)
    standing = ids(verifier)
    moved = replace(pair(ports=[2]), hosts=(Host("h1", Port("a", 1)), Host("h2", Port("b", 9))))
    assert reconfigure(verifier, moved, LOOP, ISOLATION) == ([], standing)
    assert reconfigure(verifier, pair(), LOOP, ISOLATION) == (["loop", "isolation"], [])


def test_a_bad_policy_changes_nothing():
    verifier = looping(LOOP)
    before = verifier.violations
    with pytest.raises(InputError, match="no host or switch is named"):
        reconfigure(verifier, Topology({"x": 1}), ISOLATION)
    assert (verifier.violations, verifier.switches) == (before, ("a", "b"))


@pytest.mark.parametrize("names", ["xy", "ba"])
def test_renamed_switches_keep_their_rules_and_violations(names):
    policies = (LOOP, ISOLATION, Policy("shadowed"))
    verifier = looping(*policies)
    verifier.apply("a add priority=1,tcp,nw_dst=10.0.0.1,actions=drop")
    standing, rules = ids(verifier), verifier.rules("a")
    # A violation about rules is told by its message, which names the switch.
    renames = dict(zip("ab", names, strict=True))
    assert reconfigure(verifier, pair(*names), *policies, renames=renames) == (["shadowed"], standing[2:])
    assert (ids(verifier)[:2], verifier.rules(names[0])) == (standing[:2], rules)
    standing = ids(verifier)
    assert {hop.switch for finding in verifier.violations for hop in finding.path} == set(names)
    assert len(standing) == 3
    assert [one.id for one in verifier.apply(f"{names[0]} delete").resolved] == standing


def test_a_replaced_switch_starts_unseen_with_the_configured_ports():
    verifier = looping(LOOP, Policy("shadowed"))
    standing = ids(verifier)
    assert reconfigure(verifier, pair(), LOOP, Policy("shadowed"), retired=["b"], seen="a")[1] == standing
    assert (verifier.switches, verifier.rules("b"), verifier.rule_count) == (("a", "b"), [], 2)
    assert list(verifier.ports("b")) == [1, 2, 3]
    [outcome] = verifier.trace("h1", "ip,nw_dst=10.0.0.2")
    assert not outcome.certain
    assert outcome.cause == "b has not connected yet"


def test_a_plugin_is_read_again_even_if_its_size_and_time_are_the_same(tmp_path):
    plugin, picky = tmp_path / "picky.py", Policy("picky")
    plugin.write_text(PLUGIN.format(condition="1 / 1"))
    verifier = looping(picky, plugins=[plugin])
    standing = ids(verifier)
    assert reconfigure(verifier, pair(), picky, plugins=[plugin]) == ([], [])
    plugin.write_text(PLUGIN.format(condition="0 / 1"))
    assert reconfigure(verifier, pair(), picky, plugins=[plugin]) == ([], standing)
    assert standing


def test_while_observing_nothing_is_blocked_and_a_failing_plugin_alarms_once(tmp_path):
    (plugin := tmp_path / "picky.py").write_text(PLUGIN.format(condition="path.hops[0].rules and 1 / 0"))
    policies = [replace(LOOP, action="hold"), Policy("picky", on_error="block")]
    verifier = Verifier(pair(), policies, plugins=[plugin])
    verifier._network.observing = True
    verdicts = [verifier.apply(line) for line in ("a add ip,actions=2", "b add ip,actions=3")]
    assert [[one.action for one in verdict.violations] for verdict in verdicts] == [
        [Response.BLOCK],
        ["hold"],
    ]
    assert (verifier.rule_count, any(verdict.blocked for verdict in verdicts)) == (2, False)


@pytest.mark.parametrize("seed", range(10))
def test_after_any_reloads_it_finds_what_a_new_verifier_would(seed):
    chance = random.Random(seed)
    names, rules, verifier = "ab", [], Verifier(pair(), [])
    verifier.load([f"{switch} port {number} up" for switch in names for number in (1, 2, 3)])
    reach = Policy("reachability", options={"from": "h1", "to": "h2", "match": "ip,nw_dst=10.0.0.0/30"})
    for _ in range(8):
        before, names = names, chance.choice([names, names, "ba", "xy"])
        renames = {old: new for old, new in zip(before, names, strict=True) if old != new}
        topology = pair(*names, ports=chance.choice([[], [2], [2, 3], [2, 3]]))
        chosen = chance.sample([LOOP, ISOLATION, reach, Policy("blackhole")], chance.randint(1, 4))
        policies = [replace(one, action=chance.choice(["alarm", "block"])) for one in chosen]
        reconfigure(verifier, topology, *policies, renames=renames)
        for _ in range(3):
            rule = f"add ip,nw_dst=10.0.0.{chance.randrange(3)},actions=output:{chance.randint(1, 4)}"
            rules.append((side := chance.randrange(2), rule))
            verifier.apply(f"{names[side]} {rule}", force=True)
        if chance.random() < 0.5:  # else the next reload finds changes that haven't settled
            verifier.settle()
            fresh = Verifier(topology, policies)
            ports = [f"{switch} port {number} up" for switch in names for number in (1, 2, 3)]
            fresh.load([*ports, *(f"{names[side]} {rule}" for side, rule in rules)])
            for policy in policies:
                assert verifier._pairs(policy.check) == fresh._pairs(policy.check)
