"""Searches and copies of the tables agree with a plain listing of the rules."""

import random

import pytest

from veriproxy import Match, Topology, Verifier
from veriproxy.model.change import (
    Command,
    FlowMod,
    Knowledge,
    KnowledgeChange,
    LinkChange,
    Miss,
    MissChange,
)
from veriproxy.model.rule import Rule
from veriproxy.model.topology import Link, LinkKind, Port
from veriproxy.verify import browse
from veriproxy.verify.browse import Query, RuleCopy, Search

EVERY_RULE = FlowMod("s1", Command.DELETE, Rule(table=255))


@pytest.fixture(scope="module")
def verifier():
    chance = random.Random(7)
    settings = ["", "cookie=0x7,", "table=3,idle_timeout=5,", "send_flow_rem,", "importance=2,"]
    actions = ["drop", "output:1", "dec_ttl,output:2", "note:01.02,clone(output:3)"]
    lines = ["s1 group add group_id=1,type=all,bucket=output:3"]
    for number in range(600):
        match = chance.choice(
            [
                f"ip,nw_dst=10.{number % 7}.{number % 50}.0/24",
                f"tcp,tp_dst={number % 30}",
                f"ipv6,ipv6_dst=2001:db8:{number}::/48",
                "",
            ]
        )
        head = chance.choice(settings) + chance.choice(["", "priority=1,", "priority=40000,"])
        lines.append(f"s{chance.randint(1, 2)} add {head}{match} actions={chance.choice(actions)}")
    verifier = Verifier(Topology({"s1": 1, "s2": 2, "s3": 3}), ())
    verifier.load([*lines, "s1 delete ip,nw_dst=10.3.0.0/16", "s2 delete ip,nw_dst=10.3.0.0/16"])
    return verifier


def pages(verifier, query, limit):
    found, after = [], b""
    while True:
        search = Search(verifier, query, after, limit)
        while search.step():
            pass
        assert search.before == len(found)
        found += search.rules()
        after = search.last_key
        if len(found) == search.total:
            return found


@pytest.mark.parametrize(("step", "limit"), [(8192, 7), (16, 3), (1, 1000)])
def test_the_pages_of_a_table_have_each_rule_once_and_in_order(verifier, monkeypatch, step, limit):
    monkeypatch.setattr(browse, "_STEP", step)
    found = pages(verifier, Query(EVERY_RULE, (Match(),)), limit)
    assert sorted(map(str, found)) == sorted(map(str, verifier.rules("s1")))
    assert found == sorted(found, key=lambda rule: (rule.table, -rule.priority))


@pytest.mark.parametrize(
    ("text", "field"),
    [("ip,nw_dst=10.2.0.0/16", "nw_dst"), ("tcp", "nw_proto"), ("ipv6,ipv6_dst=2001:db8::/35", "ipv6_dst")],
)
def test_a_match_finds_the_rules_that_overlap_it_and_name_its_fields(verifier, text, field):
    match = Match.parse(text)
    wanted = {r for r in verifier.rules("s1") if r.match.overlaps(match) and r.match.get(field)[1]}
    assert set(pages(verifier, Query(EVERY_RULE, (match,)), 20)) == wanted != set()


def test_a_copy_spells_each_rule_as_the_rule_does(verifier):
    lines = RuleCopy.of(verifier).lines()
    for switch in verifier.switches:
        assert sorted(lines[switch]) == sorted(map(str, verifier.rules(switch)))
    assert browse.rule_counts(verifier) == {switch: len(rules) for switch, rules in lines.items()}


def test_the_setup_has_what_rules_and_ports_leave_out():
    changes = [
        LinkChange(Link(Port("s1", 2), Port("s2", 5), LinkKind.PATCH)),
        KnowledgeChange("s1", Knowledge.UNSEEN),
        MissChange("s2", Miss.CONTROLLER),
        MissChange("s2", Miss.CONTINUE, 4),
    ]
    verifier = Verifier(Topology({"s1": 1, "s2": 2}), ())
    verifier.load(changes)
    assert browse.setup(verifier) == changes
