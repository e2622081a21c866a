"""Which of the controller's changes pass, wait or are refused."""

import pytest
from os_ken.ofproto import ofproto_v1_3 as ofp

from tests.openflow.transcript import (
    DATAPATH,
    EDGE,
    LOOP,
    Transcript,
    World,
    add,
    barrier,
    delete,
    echo,
    eperm,
    error,
    flow_mod,
    packet_out,
    parser,
    serialize,
)
from tests.proxy.harness import Error
from veriproxy.model.change import parse_change
from veriproxy.openflow import queue, window
from veriproxy.openflow.commands import Side
from veriproxy.verify.policy import Policy, Response

# The first would loop, but for the second.
SHIELDED = add("10.1.0.0/16", LOOP, priority=1), add("10.1.0.0/16", EDGE)
UNSHIELD = delete("10.1.0.0/16", xid=1)
RESHIELD = add("10.1.0.0/16", EDGE, priority=20, xid=2)


def test_a_looping_rule_is_refused_and_its_neighbours_pass(s1, world):
    s1.connect()
    good, bad = add("10.0.0.0/8", EDGE, xid=1), add("11.0.0.0/8", LOOP, xid=2)
    s1.controller_says(good, bad, packet_out(3), barrier(4))
    assert s1.to_switch() == [good, packet_out(3), barrier(4)]
    assert s1.refusals() == [eperm(bad)]
    assert world.rules() == ["priority=10,ip,nw_dst=10.0.0.0/8 actions=output:1"]
    [verdict] = s1.verdicts
    assert verdict.blocked
    assert str(verdict.violations[0].packets) == "ip,nw_dst=11.0.0.0/8"


def test_a_rule_that_only_alarms_passes_and_is_reported(step):
    s1 = Transcript(World(Policy("loop")), step).connect()
    s1.controller_says(add("11.0.0.0/8", LOOP))
    assert s1.to_switch() == [add("11.0.0.0/8", LOOP)]
    assert s1.to_controller() == []
    assert [(verdict.blocked, len(verdict.violations)) for verdict in s1.verdicts] == [(False, 1)]


def test_changes_wait_for_the_first_reading_and_only_echoes_overtake_them(s1):
    s1.greet()
    good = add("10.0.0.0/8", EDGE)
    s1.controller_says(packet_out(1), good, packet_out(2), echo(3), barrier(4))
    requests = s1.requests()
    assert s1.to_switch() == [packet_out(1), echo(3)]
    assert s1.channel.backlog == len(good + packet_out() + barrier())
    s1.answer(requests=requests)
    assert s1.to_switch() == [good, packet_out(2), barrier(4)]
    assert s1.channel.backlog == 0


def test_a_safe_delete_does_not_wait(s1):
    s1.connect(add("10.1.0.0/16", EDGE))
    s1.controller_says(UNSHIELD)
    assert s1.to_switch() == [UNSHIELD]


def test_a_delete_passes_with_the_add_that_repairs_it(s1):
    s1.connect(*SHIELDED)
    s1.controller_says(UNSHIELD, packet_out(), echo(), RESHIELD)
    assert s1.to_switch() == [echo()]
    s1.controller_says(barrier())
    assert s1.to_switch() == [UNSHIELD, packet_out(), RESHIELD, barrier()]
    assert (s1.to_controller(), s1.verdicts) == ([], [])


def test_a_delete_is_refused_at_a_barrier_even_if_its_repair_follows_that(s1):
    s1.connect(*SHIELDED)
    s1.controller_says(UNSHIELD, barrier(), RESHIELD)
    assert s1.refusals() == [eperm(UNSHIELD)]
    assert s1.to_switch() == [barrier(), RESHIELD]


def test_a_delete_is_refused_after_a_quiet_gap_that_echoes_do_not_prolong(s1, world):
    s1.connect(*SHIELDED)
    s1.controller_says(UNSHIELD)
    s1.wait(queue.QUIET_GAP * 0.6)
    s1.controller_says(echo())
    assert s1.to_controller() == []
    s1.wait(queue.QUIET_GAP * 0.6)
    assert s1.refusals() == [eperm(UNSHIELD)]
    assert len(world.rules()) == 2


def test_steady_messages_keep_a_delete_waiting_only_so_long(s1):
    s1.connect(*SHIELDED)
    s1.controller_says(UNSHIELD)
    while not (refusals := s1.refusals()):
        assert s1.world.now < queue.LONGEST_WINDOW
        s1.controller_says(packet_out())
        s1.wait(queue.QUIET_GAP / 2)
    assert refusals == [eperm(UNSHIELD)]
    assert s1.world.now >= queue.LONGEST_WINDOW


@pytest.mark.parametrize("place", [1, 2])
@pytest.mark.parametrize("prefix", ["11.0.0.0/8", "10.1.2.0/24"])
def test_a_bad_add_beside_a_repaired_delete_is_the_only_one_refused(s1, place, prefix):
    s1.connect(*SHIELDED)
    bad, batch = add(prefix, LOOP, priority=30, xid=9), [UNSHIELD, RESHIELD, barrier()]
    s1.controller_says(*batch[:place], bad, *batch[place:])
    assert s1.refusals() == [eperm(bad)]
    assert s1.to_switch() == batch
    [verdict] = s1.verdicts
    assert [(str(each.packets), each.change.rule.priority) for each in verdict.violations] == [
        (f"ip,nw_dst={prefix}", 30)
    ]


def test_of_several_deletes_only_the_one_that_nothing_repairs_is_refused(s1):
    prefixes = [f"10.{n}.0.0/16" for n in range(12)]
    s1.connect(
        add("10.0.0.0/12", LOOP, priority=1), add("10.12.0.0/14", EDGE), *(add(p, EDGE) for p in prefixes)
    )
    deletes = [delete(prefix, xid=n) for n, prefix in enumerate(prefixes)]
    adds = [add(prefix, EDGE, priority=20) for prefix in prefixes if prefix != prefixes[7]]
    s1.controller_says(*deletes, *adds, barrier())
    assert s1.refusals() == [eperm(deletes.pop(7))]
    assert s1.to_switch() == [*deletes, *adds, barrier()]


def test_a_bad_replacement_is_refused_with_its_delete_so_the_old_rule_stays(s1, world):
    s1.connect(*SHIELDED)
    before, bad = world.rules(), add("10.1.0.0/16", LOOP, xid=2)
    s1.controller_says(UNSHIELD, bad, barrier())
    assert s1.refusals() == [eperm(UNSHIELD), eperm(bad)]
    assert world.rules() == before


def test_when_the_search_is_too_long_each_change_is_judged_alone(s1, monkeypatch):
    monkeypatch.setattr(window, "_BUDGET", 0)
    s1.connect(*SHIELDED)
    bad = add("11.0.0.0/8", LOOP, xid=9)
    s1.controller_says(UNSHIELD, bad, RESHIELD, barrier())
    assert s1.refusals() == [eperm(UNSHIELD), eperm(bad)]
    assert s1.to_switch() == [RESHIELD, barrier()]


def test_a_waiting_delete_is_judged_on_the_model_that_a_reading_corrects(s1):
    s1.connect(*SHIELDED)
    s1.controller_says(UNSHIELD)
    s1.switch_says(error(SHIELDED[0]))
    requests = s1.requests()
    s1.wait(2 * queue.QUIET_GAP)
    assert s1.to_switch() == []
    s1.answer(SHIELDED[1], requests=requests)
    s1.wait(2 * queue.QUIET_GAP)
    assert s1.to_switch() == [UNSHIELD]


def test_a_waiting_delete_and_its_repair_are_delivered_when_the_controller_hangs_up(s1):
    s1.connect(*SHIELDED)
    s1.controller_says(UNSHIELD, RESHIELD)
    s1.run(s1.channel.disconnect(Side.CONTROLLER))
    assert s1.to_switch() == [UNSHIELD, RESHIELD]
    assert s1.closed


@pytest.mark.parametrize("table", [ofp.OFPTT_ALL, 0])
def test_a_delete_of_everything_is_never_blocked_and_alarms(step, table):
    world = World(Policy("blackhole", action=Response.BLOCK))
    s1 = Transcript(world, step).connect(add(None, EDGE))
    world.verifier.apply(parse_change("s2 port 1 up"), parse_change("s2 add in_port=1,actions=2"), force=True)
    s1.controller_says(delete(None, xid=5), barrier())
    assert s1.refusals() == [eperm(delete(None, xid=5))]
    assert s1.to_switch() == [barrier()]

    wipe = flow_mod(ofp.OFPFC_DELETE, table=table)
    s1.controller_says(wipe)
    assert (s1.to_switch(), s1.to_controller(), world.rules()) == ([wipe], [], [])
    world.verifier.settle()
    assert {finding.invariant for finding in world.verifier.violations} == {"blackhole"}


def test_a_port_mod_that_closes_a_loop_gets_the_error_of_its_kind(s1):
    def port_mod(config):
        return serialize(parser.OFPPortMod(DATAPATH, 2, config=config, mask=ofp.OFPPC_NO_FWD), 6)

    s1.connect()
    s1.controller_says(port_mod(ofp.OFPPC_NO_FWD), add("10.0.0.0/8", LOOP), port_mod(0))
    assert s1.refusals() == [Error(6, 7, 4, port_mod(0))]
