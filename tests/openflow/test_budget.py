"""What goes on while a check is running, and when it runs over the time budget."""

import pytest

from tests.openflow.transcript import (
    COMMIT,
    EDGE,
    LOOP,
    Transcript,
    World,
    add,
    barrier,
    bundle_control,
    bundled,
    echo,
    eperm,
    flow_removed,
    packet_out,
    port_status,
    replies,
)
from tests.proxy.harness import OF13, message
from veriproxy.openflow import channel, gate
from veriproxy.openflow.commands import Side
from veriproxy.openflow.observer import Observer, Origin
from veriproxy.openflow.settings import Limits
from veriproxy.verify.policy import Policy, Response

BAD, GOOD = add("11.0.0.0/8", LOOP, xid=1), add("10.0.0.0/8", EDGE, xid=2)


def checking(world, step):
    """s1, whose bad change is being checked."""
    s1 = Transcript(world, step).connect()
    world.desk.stuck = True
    s1.controller_says(BAD)
    return s1


def test_echoes_packets_and_other_switches_go_on_during_a_check(world, step):
    other = Transcript(world, step).connect(datapath_id=9)
    s1, packet_in = checking(world, step), message(OF13, 10, 0, bytes(40))
    s1.controller_says(barrier(3), echo(4))
    s1.switch_says(packet_in, echo(5), port_status(1, down=True))
    other.controller_says(packet_out(), barrier())
    assert s1.to_switch() == [echo(4)]
    assert s1.to_controller() == [packet_in, echo(5), port_status(1, down=True)]
    assert other.to_switch() == [packet_out(), barrier()]


def test_a_check_that_ends_within_the_budget_still_blocks(world, step):
    s1 = checking(world, step)
    s1.controller_says(GOOD, barrier(3))
    s1.wait(0.9)
    world.finish_job()
    assert (s1.refusals(), s1.to_switch(), world.network.overruns) == ([eperm(BAD)], [GOOD, barrier(3)], 0)


def test_changes_past_the_budget_go_out_in_order_and_alarm_afterwards(world, step):
    origins = []
    world.network.observers.append(observer := Observer())
    s1 = checking(world, step)
    observer.judged = lambda judgement: origins.append(judgement.origin)
    s1.controller_says(GOOD, barrier(3))
    s1.wait(1)
    assert (s1.to_switch(), s1.verdicts, world.network.overruns) == ([BAD, GOOD, barrier(3)], [], 2)
    s1.controller_says(packet_out())
    assert s1.to_switch() == [packet_out()]
    world.finish_job()
    assert [(each.blocked, len(each.violations)) for each in s1.verdicts] == [(False, 1)]
    assert (s1.to_controller(), s1.to_switch(), len(world.rules())) == ([], [], 2)
    assert origins == [Origin.FORCED] * 2


def test_a_change_that_waits_for_another_switchs_check_has_the_same_budget(world, step):
    other = Transcript(world, step).connect(datapath_id=9)
    checking(world, step).wait(0.5)
    other.controller_says(GOOD)
    other.wait(0.9)
    assert other.to_switch() == []
    other.wait(0.1)
    assert other.to_switch() == [GOOD]
    world.finish_job()
    assert len(world.rules("0000000000000009")) == 1


def test_behind_a_check_that_hangs_changes_soon_stop_waiting_at_all(world, step):
    s1 = checking(world, step)
    s1.wait(2)
    s1.controller_says(GOOD, barrier())
    assert s1.to_switch() == [BAD, GOOD, barrier()]
    world.finish_job()
    s1.controller_says(worse := add("12.0.0.0/8", LOOP))
    assert (s1.refusals(), len(world.rules())) == ([eperm(worse)], 2)


def test_the_operator_can_have_changes_wait_however_long_it_takes(step):
    world = World(forward_late=False)
    s1 = checking(world, step)
    s1.wait(100)
    assert (s1.to_switch(), world.network.overruns) == ([], 1)
    world.finish_job()
    assert s1.refusals() == [eperm(BAD)]


def test_a_burst_of_checks_that_are_each_in_time_is_all_blocked(world, step):
    s1 = checking(world, step)
    s1.controller_says(*[BAD] * 9)
    while not world.desk.idle:
        s1.wait(0.4)
        world.finish_job(stuck=True)
    assert (s1.refusals(), s1.to_switch()) == ([eperm(BAD)] * 10, [])


def test_a_refusal_whose_report_is_slow_to_write_is_still_a_refusal(world, step):
    s1 = checking(world, step)
    world.finish_job(stuck=True)
    s1.controller_says(barrier())
    s1.wait(1)
    assert (s1.refusals(), s1.to_switch()) == ([eperm(BAD)], [barrier()])


def test_a_held_change_never_goes_out_late(step):
    world = World(Policy("loop", action=Response.HOLD))
    s1 = Transcript(world, step).connect()
    s1.controller_says(BAD)
    world.desk.stuck = True
    world.desk.submit(lambda: None)
    s1.wait(10)
    assert s1.to_switch() == []
    world.finish_job()
    assert s1.refusals() == [eperm(BAD)]


def test_a_late_bundle_is_verified_whole(world, step):
    s1 = checking(world, step)
    rest = [bundled(GOOD), bundled(add("12.0.0.0/8", EDGE)), bundle_control(COMMIT)]
    s1.controller_says(*rest)
    s1.wait(1)
    world.finish_job()
    assert (s1.to_switch(), len(world.rules())) == ([BAD, *rest], 3)


def test_only_so_much_goes_out_unverified(world, step, monkeypatch):
    monkeypatch.setattr(gate, "MOST_LATE", 1)
    s1 = checking(world, step)
    s1.controller_says(GOOD)
    s1.wait(10)
    assert s1.to_switch() == [BAD]
    world.finish_job()
    assert GOOD in s1.to_switch()


def test_the_proxy_answers_the_switchs_echoes_while_it_has_no_room_to_hear_the_controller(step, monkeypatch):
    for module in (gate, channel):
        monkeypatch.setattr(module, "BACKLOG_LIMIT", 500)
    s1 = checking(World(forward_late=False), step)
    s1.controller_says(*[GOOD] * 10)
    s1.switch_says(echo(7))
    assert (s1.to_controller(), s1.to_switch()) == ([echo(7)], replies(echo(7)))


@pytest.mark.parametrize("side", Side)
def test_a_connection_may_end_during_its_check(world, step, side):
    s1 = checking(world, step)
    s1.run(s1.channel.disconnect(side))
    world.finish_job()
    assert (s1.closed, s1.to_switch(), world.rules(), world.certain()) == (True, [], [], False)
    again = Transcript(world, step).connect()
    again.controller_says(BAD)
    assert again.refusals() == [eperm(BAD)]


def test_a_change_that_passes_after_its_connection_has_ended_is_not_left_in_the_model(step):
    world = World(Policy("loop"))
    s1 = checking(world, step)
    s1.run(s1.channel.disconnect(Side.SWITCH))
    again = Transcript(world, step).connect()
    world.finish_job()
    assert (s1.to_switch(), world.rules(), world.certain()) == ([], [], True)
    again.controller_says(GOOD)
    again.answer()
    assert again.to_switch() == [GOOD]


def test_a_change_that_passes_after_one_of_two_connections_has_ended_is_read_away(step):
    world = World(Policy("loop"))
    other = Transcript(world, step, "tcp:192.0.2.10").connect()
    s1 = Transcript(world, step).greet()
    other.answer()
    world.desk.stuck = True
    s1.controller_says(BAD)
    s1.run(s1.channel.disconnect(Side.SWITCH))
    world.finish_job()
    other.answer()
    assert (s1.to_switch(), world.rules()) == ([], [])


def test_waiting_for_a_switch_to_list_its_tables_is_not_waiting_for_checks(world, step):
    s1 = Transcript(world, step).greet()
    world.desk.stuck = True
    world.desk.submit(lambda: None)
    s1.controller_says(BAD)
    s1.wait(3)
    s1.answer()
    s1.wait(0.9)
    world.finish_job()
    assert (s1.refusals(), s1.to_switch(), world.network.overruns) == ([eperm(BAD)], [], 0)


def test_the_budget_runs_from_when_the_switch_has_listed_its_tables(world, step):
    s1 = Transcript(world, step).greet()
    world.desk.stuck = True
    world.desk.submit(lambda: None)
    s1.controller_says(GOOD)
    s1.wait(2.5)
    s1.answer()
    s1.wait(1.01)
    assert s1.to_switch() == [GOOD]


def test_waiting_for_a_switch_to_take_a_bundle_is_not_waiting_for_checks(world, step):
    s1 = Transcript(world, step).connect()
    s1.controller_says(bundled(BAD), commit := bundle_control(COMMIT, 9))
    s1.wait(0.5)
    world.desk.stuck = True
    world.desk.submit(lambda: None)
    s1.wait(1.4)
    s1.answer()
    world.finish_job()
    assert commit not in s1.to_switch()
    assert [each.xid for each in s1.refusals()] == [1, 9]


def test_a_late_bundle_that_has_lost_messages_to_the_limit_is_not_committed(step):
    s1 = checking(world := World(limits=Limits(bundle_bytes=600)), step)
    commit = bundle_control(COMMIT, 9)
    s1.controller_says(*[bundled(add(f"12.0.0.{host}/32", EDGE)) for host in range(3)], commit)
    s1.wait(1)
    world.finish_job()
    assert commit not in s1.to_switch()
    assert s1.refusals()[-1].xid == 9


def test_a_rule_that_is_added_again_while_its_removal_waits_for_the_model_is_read_back(world, step):
    s1 = Transcript(world, step).connect(GOOD)
    world.desk.stuck = True
    world.desk.submit(lambda: None)
    s1.controller_says(other := add("12.0.0.0/8", EDGE))
    s1.switch_says(flow_removed(GOOD))
    s1.controller_says(GOOD)
    world.finish_job()
    s1.wait(1)
    s1.answer(GOOD, other)
    assert len(world.rules()) == 2


def test_when_the_proxy_stops_what_waits_is_no_longer_judged_and_the_log_says_so(world, step):
    s1 = checking(world, step)
    s1.controller_says(*[BAD] * 3)
    s1.channel.stop()
    world.finish_job()
    assert (len(s1.verdicts), world.certain()) == (1, True)
    assert s1.notes[-1] == f"{4 * len(BAD)} bytes of messages that waited for s1 were not delivered"


def test_when_the_proxy_stops_it_owns_up_to_late_changes(world, step):
    s1 = checking(world, step)
    s1.wait(1)
    s1.channel.stop()
    assert s1.notes[-1] == "changes that went to s1 over the budget stay unverified"
