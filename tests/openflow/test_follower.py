"""Readings at the interval and for timeouts, and the limit on rules."""

import pytest
from os_ken.ofproto import ofproto_v1_3 as ofp

from tests.openflow.transcript import (
    EDGE,
    LOOP,
    Transcript,
    World,
    add,
    barrier,
    delete,
    eperm,
    flow_mod,
    replies,
)
from tests.proxy.harness import Error
from veriproxy.openflow.follower import CONFIRM_DELAY, PATIENCE
from veriproxy.openflow.settings import Limits

ROUTE, OTHER, BAD = add("10.0.0.0/8", EDGE), add("12.0.0.0/8", EDGE), add("11.0.0.0/8", LOOP)
BACK = add("10.0.0.0/8", 3, idle_timeout=30)  # on s2, it closes a loop with THERE
THERE = add("10.0.0.0/8", LOOP, xid=5)


@pytest.fixture
def regular(step):
    return Transcript(World(tables=60), step).connect(ROUTE)


def test_a_rule_added_by_hand_is_verified_at_the_interval(regular):
    regular.wait(59.9)
    assert regular.to_switch() == []
    regular.wait(0.1)
    regular.answer(ROUTE, BAD)
    assert [(each.blocked, len(each.violations)) for each in regular.verdicts] == [(False, 1)]
    regular.wait(60)
    regular.answer(ROUTE)
    assert (len(regular.verdicts[-1].resolved), regular.to_controller()) == (1, [])


def test_changes_go_on_during_such_a_reading_and_are_not_undone_by_it(regular):
    regular.wait(60)
    requests = regular.requests()
    regular.controller_says(OTHER, delete("10.0.0.0/8"))
    assert regular.to_switch() == [OTHER, delete("10.0.0.0/8")]
    regular.answer(ROUTE, add("13.0.0.0/8", EDGE), requests=requests)
    assert [rule.partition("nw_dst=")[2][:2] for rule in regular.world.rules()] == ["12", "13"]
    assert regular.to_switch() == []


def test_a_reading_that_a_loose_delete_has_crossed_is_repeated_with_changes_waiting(regular):
    regular.wait(60)
    requests = regular.requests()
    regular.controller_says(flow_mod(ofp.OFPFC_DELETE, "10.0.0.0/7"))
    regular.answer(ROUTE, requests=requests)
    regular.controller_says(OTHER)
    assert regular.world.rules() == []
    regular.answer()
    assert (regular.to_switch()[-1], len(regular.world.rules())) == (OTHER, 1)


def test_a_slow_reading_that_nothing_waits_for_leaves_refusals_in_force(regular):
    regular.wait(60 + 2 * PATIENCE)
    regular.controller_says(BAD)
    assert regular.refusals() == [eperm(BAD)]


def test_switches_that_connected_together_are_read_one_after_another(step):
    world = World(tables=60)
    switches = [Transcript(world, step).connect(datapath_id=n) for n in range(10, 20)]
    world.wait(60)
    assert sum(bool(each.requests()) for each in switches) == 1
    world.wait(1)
    assert sum(bool(each.requests()) for each in switches) == 9


@pytest.mark.parametrize("kind", ["hard_timeout", "idle_timeout"])
def test_a_rule_that_times_out_without_a_word_leaves_the_model(s1, world, kind):
    timed = add("10.0.0.0/8", EDGE, **{kind: 20})
    s1.connect().controller_says(timed)
    s1.wait(20)
    assert s1.to_switch() == [timed]
    s1.wait(CONFIRM_DELAY)
    s1.answer(timed)  # traffic or a modify has kept it
    s1.wait(5)
    s1.answer()
    s1.wait(1000)
    assert (world.rules(), s1.to_switch()) == ([], [])


@pytest.mark.parametrize("remains", [True, False])
def test_a_rule_with_a_timeout_is_confirmed_before_it_is_the_reason_for_a_block(s1, world, step, remains):
    s2 = Transcript(world, step).connect(BACK, datapath_id=2)
    s1.connect().step = 1000  # changes that arrive together share the reading
    s1.controller_says(THERE, THERE, barrier())
    assert (s1.to_switch(), s1.to_controller()) == ([], [])
    s2.answer(*[BACK] * remains)
    assert s1.refusals() == [eperm(THERE)] * 2 * remains
    assert (s1.to_switch(), s2.to_switch()) == ([THERE] * 2 * (not remains) + [barrier()], [])


def test_a_changes_own_timeout_needs_no_confirmation(s1):
    timed = add("11.0.0.0/8", LOOP, idle_timeout=5)
    s1.connect().controller_says(timed)
    assert (s1.refusals(), s1.to_switch()) == ([eperm(timed)], [])


def test_a_switch_that_does_not_confirm_in_time_makes_the_violation_uncertain(s1, world, step):
    Transcript(world, step).connect(BACK, datapath_id=2)
    s1.connect().controller_says(THERE)
    s1.wait(PATIENCE)
    assert s1.to_switch() == [THERE]
    assert {each.certain for each in world.verifier.violations} == {False}


def test_past_the_limit_on_rules_an_add_is_refused_as_by_a_full_table(step):
    s1 = Transcript(World(limits=Limits(rules=2)), step).connect()  # s2 has one
    s1.controller_says(ROUTE, OTHER, ROUTE, delete("10.0.0.0/8"), OTHER)
    assert s1.refusals() == [Error(0, 5, ofp.OFPFMFC_TABLE_FULL, OTHER)]
    assert s1.to_switch() == [ROUTE, ROUTE, delete("10.0.0.0/8"), OTHER]


def test_a_switch_with_more_rules_than_the_limit_is_uncertain(step):
    s1 = Transcript(World(limits=Limits(rules=2)), step).connect(ROUTE, OTHER)
    assert (s1.world.certain(), s1.world.rules()) == (False, [])
    assert "would pass the limit of 2" in s1.notes[-1]


def test_a_reply_to_the_controllers_own_features_request_names_the_switch_too(s1):
    s1.hello().requests()
    s1.switch_says(*replies(b"\4\5\0\x08\0\0\0\1"))
    assert (len(s1.to_controller()), s1.notes) == (1, ["s1 connected, with OpenFlow 1.3"])
