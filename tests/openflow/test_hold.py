"""Changes that are held until others make them safe. Both switches are connected here, and start empty."""

import random

import pytest

from tests.openflow.transcript import (
    CONTROLLER,
    EDGE,
    Transcript,
    World,
    add,
    barrier,
    delete,
    echo,
    eperm,
    error,
    packet_out,
    replies,
)
from tests.proxy.harness import xid_of
from veriproxy import rule_invariant
from veriproxy.openflow import queue
from veriproxy.openflow.commands import Side
from veriproxy.openflow.requests import FIRST_XID
from veriproxy.openflow.settings import Limits, Settings
from veriproxy.verify.policy import Policy, Response

HOLD_TIMEOUT = Settings().hold_timeout
HOLD_LOOPS = Policy("loop", action=Response.HOLD)
A, B, C = "10.1.0.0/16", "10.2.0.0/16", "10.3.0.0/16"
THERE, BACK = 2, 3  # s1 sends to s2 by one cable, and s2 to s1 by the other
BARRIER_REQUEST = barrier()[1]


def pair(step, one=(), other=(), policies=(HOLD_LOOPS,)):
    world = World(*policies)
    s2 = Transcript(world, step).connect(*other, datapath_id=2)
    return Transcript(world, step).connect(*one), s2


def confirm(*switches):
    """Answers the proxy's barriers until it sends no more."""
    while asked := [(switch, request) for switch in switches for request in switch.requests()]:
        for switch, request in asked:
            assert request[1] == BARRIER_REQUEST
            switch.switch_says(*replies(request))


@pytest.fixture
def reversal(step):
    """s2 sends A, B and C to s1, and s1 has been told to send A to s2."""
    s1, s2 = pair(step, other=[add(prefix, BACK) for prefix in (A, B, C)])
    early = add(A, THERE, xid=1)
    s1.controller_says(early)
    return s1, s2, early


def test_a_held_change_goes_out_once_the_change_that_makes_it_safe_is_confirmed(reversal):
    s1, s2, early = reversal
    s1.controller_says(packet_out(2), echo(3), barrier(4))
    assert (s1.to_switch(), s1.world.rules()) == ([echo(3)], [])

    s2.controller_says(add(A, EDGE))
    repair, own_barrier = s2.to_switch()
    assert (repair, own_barrier[1], s1.to_switch()) == (add(A, EDGE), BARRIER_REQUEST, [])

    s2.switch_says(*replies(own_barrier))
    assert s1.to_switch() == [early, packet_out(2), barrier(4)]
    assert s1.to_controller() == s2.to_controller() == s1.verdicts == []
    assert s1.world.rules() == ["priority=10,ip,nw_dst=10.1.0.0/16 actions=output:2"]
    assert s1.notes[-1].startswith("held for 0 ms, then passed on s1: add priority=10,ip,nw_dst=10.1.0.0/16")


def test_a_real_loop_is_blocked_at_the_time_out_and_what_follows_it_passes(reversal):
    s1, _, early = reversal
    s1.controller_says(add(B, EDGE), barrier(4))
    s1.wait(HOLD_TIMEOUT * 0.9)
    assert s1.to_switch() == s1.to_controller() == s1.verdicts == []
    s1.wait(HOLD_TIMEOUT * 0.2)
    assert (s1.refusals(), s1.to_switch()) == ([eperm(early)], [add(B, EDGE), barrier(4)])
    [verdict] = s1.verdicts
    assert (verdict.blocked, str(verdict.violations[0].packets)) == (True, f"ip,nw_dst={A}")


def test_time_outs_run_from_each_changes_arrival(reversal):
    s1, s2, early = reversal
    s1.controller_says(barrier(2), add(B, THERE, xid=3), barrier(4))
    s1.wait(HOLD_TIMEOUT * 0.9)
    s1.controller_says(add(C, THERE))
    s1.wait(HOLD_TIMEOUT * 0.2)
    assert s1.refusals() == [eperm(early), eperm(add(B, THERE, xid=3))]
    s2.controller_says(add(C, EDGE))
    confirm(s1, s2)
    assert s1.to_switch() == [barrier(2), barrier(4), add(C, THERE)]


def test_a_late_member_of_a_window_is_not_refused_at_the_time_out_of_its_first(reversal):
    s1, s2, early = reversal
    while s1.world.now < HOLD_TIMEOUT * 0.9:
        s1.controller_says(packet_out())
        s1.wait(queue.QUIET_GAP / 2)
    s1.controller_says(add(B, THERE))
    s1.wait(HOLD_TIMEOUT * 0.3)
    s2.controller_says(add(B, EDGE))
    confirm(s1, s2)
    assert (s1.refusals(), s1.to_switch()[-1]) == ([eperm(early)], add(B, THERE))


def test_a_later_change_on_the_same_connection_makes_it_safe_and_the_order_is_kept(reversal):
    s1, _, early = reversal
    s1.controller_says(add(A, EDGE, priority=20))
    assert (s1.to_switch(), s1.to_controller()) == ([early, add(A, EDGE, priority=20)], [])


@pytest.mark.parametrize("gap", ["barrier", "quiet"])
def test_a_repair_beyond_the_window_on_the_same_connection_is_too_late(reversal, gap):
    s1, _, early = reversal
    s1.controller_says(barrier()) if gap == "barrier" else s1.wait(2 * queue.QUIET_GAP)
    s1.controller_says(add(A, EDGE, priority=20))
    s1.wait(HOLD_TIMEOUT * 1.1)
    assert (s1.refusals(), s1.to_switch()[-1]) == ([eperm(early)], add(A, EDGE, priority=20))


def test_held_changes_that_depend_on_one_another_go_out_in_turn(step):
    s1, s2 = pair(step, [add(B, THERE)], [add(A, BACK), add(C, BACK)])
    first = [add(A, THERE), add(B, EDGE), add(C, THERE)]
    second = [add(A, EDGE), add(B, BACK), add(C, EDGE)]
    s1.controller_says(*first)
    s2.controller_says(*second)
    for switch, sent in ((s2, second[:1]), (s1, first[:2]), (s2, second[1:])):
        [request] = switch.requests()
        assert (switch.to_switch(), (s1 if switch is s2 else s2).to_switch()) == (sent, [])
        switch.switch_says(*replies(request))
    assert (s1.to_switch(), s1.to_controller(), s2.to_controller()) == (first[2:], [], [])


def test_where_no_order_is_safe_only_the_oldest_change_is_refused(step):
    s1, s2 = pair(step, [add(B, THERE)], [add(A, BACK)])
    s1.controller_says(add(A, THERE), add(B, EDGE))
    s1.wait(0.01)
    s2.controller_says(add(B, BACK), add(A, EDGE))
    s1.wait(HOLD_TIMEOUT * 1.1)
    confirm(s1, s2)
    assert (s1.refusals(), s1.to_switch()) == ([eperm(add(A, THERE))], [add(B, EDGE)])
    assert (s2.refusals(), s2.to_switch()) == ([], [add(B, BACK), add(A, EDGE)])


def test_a_change_behind_a_held_one_waits_for_a_barrier_of_its_own(reversal):
    s1, s2, early = reversal
    s1.controller_says(barrier(), add(B, THERE))
    s2.controller_says(add(A, EDGE), add(B, EDGE, priority=5))
    s2.controller_says(add(B, EDGE))
    [request] = s2.requests()
    s2.switch_says(*replies(request))
    [own] = s1.requests()
    assert s1.to_switch() == [early, barrier()]
    s1.switch_says(*replies(own))
    confirm(s2)
    assert s1.to_switch() == [add(B, THERE)]


def test_a_repair_that_the_switch_rejects_releases_nothing(reversal):
    s1, s2, early = reversal
    s2.controller_says(add(A, EDGE))
    [request] = s2.requests()
    s2.switch_says(error(add(A, EDGE)), *replies(request))
    assert s1.to_switch() == []
    s2.answer(add(A, BACK))
    s1.wait(HOLD_TIMEOUT * 1.1)
    assert (s1.to_switch(), s1.refusals()) == ([], [eperm(early)])


def test_a_repair_that_is_taken_back_before_it_is_confirmed_releases_nothing(reversal):
    s1, s2, early = reversal
    s2.controller_says(add(A, EDGE))
    s2.controller_says(add(A, BACK))
    confirm(s1, s2)
    s1.wait(HOLD_TIMEOUT * 1.1)
    assert (s1.to_switch(), s1.refusals()) == ([], [eperm(early)])


def test_a_repair_at_the_last_moment_gets_time_to_be_confirmed(reversal):
    s1, s2, early = reversal
    s1.wait(HOLD_TIMEOUT * 0.9)
    s2.controller_says(add(A, EDGE))
    s1.wait(HOLD_TIMEOUT * 0.5)
    confirm(s2)
    assert (s1.to_switch(), s1.to_controller()) == ([early], [])


@pytest.mark.parametrize("answer", ["none", "error"])
def test_a_repair_that_is_never_confirmed_releases_nothing(reversal, answer):
    s1, s2, early = reversal
    s2.controller_says(add(A, EDGE))
    if answer == "error":
        s2.switch_says(error(*s2.requests(), 1, 1))
    s1.wait(HOLD_TIMEOUT * 1.1)
    assert (s1.to_switch(), s1.refusals(), s2.to_controller()) == ([], [eperm(early)], [])
    assert "s2 didn't confirm" in s1.notes[-1]


def test_a_silent_switch_that_has_had_no_change_since_only_delays_it(step):
    s1, s2 = pair(step, other=[add(A, BACK)])
    s3 = Transcript(s1.world, step).connect(datapath_id=3)
    s3.controller_says(add(C, EDGE))
    s1.controller_says(add(A, THERE))
    s2.controller_says(add(A, EDGE))
    confirm(s2)
    s1.wait(HOLD_TIMEOUT * 1.1)
    assert (s1.to_switch(), s1.to_controller()) == ([add(A, THERE)], [])


@pytest.mark.parametrize("repaired", [False, True])
def test_a_switch_that_disconnects_hides_the_loop_but_releases_nothing(reversal, repaired):
    s1, s2, early = reversal
    if repaired:
        s2.controller_says(add(A, EDGE))
    s2.run(s2.channel.disconnect(Side.SWITCH))
    s1.wait(HOLD_TIMEOUT * 1.1)
    assert (s1.to_switch(), s1.refusals()) == ([], [eperm(early)])


def test_a_reading_after_a_reconnection_confirms_the_repair(reversal, step):
    s1, s2, early = reversal
    s2.controller_says(add(A, EDGE))
    s2.run(s2.channel.disconnect(Side.SWITCH))
    Transcript(s1.world, step).connect(add(A, EDGE), datapath_id=2)
    assert s1.to_switch() == [early]


def test_what_is_held_for_a_switch_that_disconnects_leaves_no_trace_but_a_note(reversal):
    s1, s2, early = reversal
    s1.run(s1.channel.disconnect(Side.SWITCH))
    s2.controller_says(add(A, EDGE))
    assert (s1.world.rules(), s2.to_switch()) == ([], [add(A, EDGE)])
    assert f"{len(early)} bytes of messages that waited for s1 were not delivered" in s1.notes


def test_a_hold_outlives_its_controllers_connection(reversal):
    s1, s2, early = reversal
    s1.run(s1.channel.disconnect(Side.CONTROLLER))
    assert not s1.closed
    s2.controller_says(add(A, EDGE))
    confirm(s2)
    assert (s1.to_switch(), s1.closed) == ([early], True)


def test_a_full_queue_takes_no_more_in_but_loses_nothing_and_echoes_pass(reversal):
    s1, s2, early = reversal
    s1.world.network.configure(Settings(limits=Limits(held=3)))
    rest = [add(f"11.{n}.0.0/16", EDGE) for n in range(10)]
    s1.controller_says(*rest, echo())
    assert (s1.to_switch(), s1.channel.backlog) == ([echo()], len(early + b"".join(rest)))
    s2.controller_says(add(A, EDGE))
    confirm(s2)
    assert (s1.to_switch(), s1.channel.backlog) == ([early, *rest], 0)


def test_after_a_hold_quiet_changes_stay_in_c_and_need_no_barrier(reversal, monkeypatch):
    s1, s2, early = reversal
    s2.controller_says(add(A, EDGE))
    confirm(s2)
    monkeypatch.setattr(s1.world.verifier, "_transact", None)
    s1.controller_says(add(B, EDGE))
    assert (s1.to_switch(), s2.requests()) == ([early, add(B, EDGE)], [])


def test_a_delete_is_held_like_any_change(step):
    s1, s2 = pair(step, [add(A, THERE, priority=1), add(A, EDGE)], [add(A, BACK)])
    s1.controller_says(delete(A), barrier())
    s2.controller_says(add(A, EDGE))
    confirm(s2)
    assert (s1.to_switch(), s1.to_controller()) == ([delete(A), barrier()], [])


def test_a_policy_that_blocks_does_not_wait_for_one_that_holds(step):
    policies = [HOLD_LOOPS, Policy("loop", "b", Response.BLOCK, {"match": f"ip,nw_dst={B}"})]
    s1, s2 = pair(step, other=[add(A, BACK), add(B, BACK)], policies=policies)
    s1.controller_says(add(B, THERE, xid=1), add(A, THERE), add(B, THERE, xid=2))
    assert s1.refusals() == [eperm(add(B, THERE, xid=1))]
    s2.controller_says(add(A, EDGE))
    confirm(s1, s2)
    assert (s1.to_switch(), s1.refusals()) == ([add(A, THERE)], [eperm(add(B, THERE, xid=2))])


def test_invariants_are_told_the_controller_and_one_that_raises_closes_nothing(step):
    seen = []

    @rule_invariant
    def nosy(change, overlapping):
        seen.append(change.controller)
        if change.controller:
            raise RuntimeError("oops")

    s1, _ = pair(step, policies=[Policy(nosy, action=Response.HOLD)])
    s1.controller_says(add(A, EDGE))
    assert (seen[-1], s1.to_switch(), s1.closed) == (CONTROLLER, [add(A, EDGE)], False)
    assert "oops" in s1.verdicts[-1].violations[0].message


@pytest.mark.parametrize("seed", range(25))
def test_in_any_interleaving_each_message_is_delivered_in_order_or_refused_and_no_loop_stays(seed):
    rng = random.Random(seed)
    switches = pair(1 << 30)
    said, got, unanswered = ({switch: [] for switch in switches} for _ in range(3))

    def collect():
        for switch in switches:
            for frame in switch.to_switch():
                (unanswered if xid_of(frame) >= FIRST_XID else got)[switch].append(frame)

    for xid in range(1, 50):
        switch = rng.choice(switches)
        onward, prefix = THERE if switch is switches[0] else BACK, rng.choice([A, B])
        options = {"priority": rng.choice([1, 2]), "xid": xid}
        changes = [add(prefix, onward, **options), add(prefix, EDGE, **options), delete(prefix, **options)]
        said[switch].append(rng.choice([*changes, changes[0], barrier(xid), packet_out(xid)]))
        switch.controller_says(said[switch][-1])
        switch.wait(rng.choice([0, 0, 0.05, 0.4]))
        collect()
        if unanswered[switch := rng.choice(switches)]:
            switch.switch_says(*replies(unanswered[switch].pop(0)))
    for _ in range(100):
        collect()
        for switch in switches:
            while unanswered[switch]:
                switch.switch_says(*replies(unanswered[switch].pop(0)))
        switches[0].wait(0.1)

    for switch in switches:
        refused = [refusal.data for refusal in switch.refusals()]
        assert got[switch] == [frame for frame in said[switch] if frame not in refused]
        assert len(got[switch]) + len(refused) == len(said[switch])
        assert all(verdict.blocked for verdict in switch.verdicts)
    assert switches[0].world.verifier.violations == ()


def test_a_long_window_passes_when_its_end_repairs_its_start():
    s1, _ = pair(1 << 30, other=[add(A, BACK)])
    batch = [*(add(f"10.1.{n}.0/24", THERE) for n in range(40)), add(A, EDGE, priority=20), barrier()]
    s1.controller_says(*batch)
    s1.wait(2 * queue.QUIET_GAP)
    assert (s1.to_switch(), s1.to_controller()) == (batch, [])


def test_each_of_many_real_loops_is_refused_and_the_good_rules_among_them_pass():
    s1, s2 = pair(1 << 30, other=[add(A, BACK)])
    batch = [add(f"10.1.{n}.0/24", THERE if n % 2 else EDGE, xid=n) for n in range(1, 101)]
    s1.controller_says(*batch)
    s1.wait(HOLD_TIMEOUT * 1.1)
    confirm(s1, s2)
    assert (s1.refusals(), s1.to_switch()) == ([eperm(bad) for bad in batch[::2]], batch[1::2])


def test_an_update_that_is_getting_on_may_take_longer_than_the_time_out(reversal):
    s1, s2, early = reversal
    s1.controller_says(add(B, THERE), add(C, THERE))
    for prefix in (A, B, C):
        s1.wait(HOLD_TIMEOUT * 0.8)
        s2.controller_says(add(prefix, EDGE))
        confirm(s1, s2)
    assert (s1.to_switch(), s1.to_controller()) == ([early, add(B, THERE), add(C, THERE)], [])
