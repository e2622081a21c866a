"""How the model follows the switch."""

import pytest
from os_ken.ofproto import ofproto_v1_3 as ofp

from tests.openflow.transcript import (
    EDGE,
    LOOP,
    Transcript,
    add,
    barrier,
    delete,
    eperm,
    error,
    flow_removed,
    packet_out,
    port_status,
    replies,
)
from tests.proxy.harness import with_xid, xid_of
from veriproxy.model.topology import PortFlag
from veriproxy.openflow.commands import Side
from veriproxy.openflow.follower import CONFIRM_DELAY, PATIENCE
from veriproxy.openflow.mirror import IN_FLIGHT
from veriproxy.openflow.requests import PROBE_DELAY

ROUTE = add("10.0.0.0/8", EDGE, xid=1)
ROUTE_TEXT = "priority=10,ip,nw_dst=10.0.0.0/8 actions=output:1"
HIDDEN_LOOP = add("10.0.0.0/8", LOOP, priority=1, xid=2)  # safe only under ROUTE


def test_a_rule_that_was_in_the_switch_before_counts(s1):
    s1.greet()
    s1.controller_says(delete("10.0.0.0/8"), barrier())
    s1.answer(ROUTE, HIDDEN_LOOP)
    assert s1.refusals() == [eperm(delete("10.0.0.0/8"))]


def test_a_loop_that_was_in_the_switch_before_alarms(s1):
    s1.connect(HIDDEN_LOOP)
    assert [(verdict.blocked, len(verdict.violations)) for verdict in s1.verdicts] == [(False, 1)]


def test_a_switch_is_known_only_while_it_is_connected_and_each_connection_replaces_its_rules(s1, world, step):
    world.network.start()
    assert not world.certain()
    s1.connect(ROUTE)
    assert world.certain()
    s1.run(s1.channel.disconnect(Side.SWITCH))
    assert (world.certain(), world.rules()) == (False, [ROUTE_TEXT])
    assert s1.notes[-1] == "s1 disconnected: the switch closed the connection"
    Transcript(world, step).connect(add("11.0.0.0/8", EDGE))
    assert (world.certain(), world.rules()) == (True, [ROUTE_TEXT.replace("10.0.0.0", "11.0.0.0")])


def test_a_switch_that_is_not_configured_is_named_by_its_datapath_id(s1, world):
    s1.connect(ROUTE, datapath_id=0xABC)
    assert world.rules("0000000000000abc") == [ROUTE_TEXT]
    assert "not in the configuration" in s1.notes[0]


def test_a_port_that_comes_up_and_closes_a_loop_alarms(s1, world):
    s1.connect()
    s1.switch_says(port_status(2, down=True))
    s1.controller_says(HIDDEN_LOOP)
    assert s1.to_switch() == [HIDDEN_LOOP]
    s1.switch_says(port_status(2))
    assert s1.to_controller() == [port_status(2, down=True), port_status(2)]
    assert [(verdict.blocked, len(verdict.violations)) for verdict in s1.verdicts] == [(False, 1)]
    s1.switch_says(port_status(2, reason=ofp.OFPPR_DELETE))
    assert not world.verifier.ports("s1").get(2)
    assert len(s1.verdicts[-1].resolved) == 1


def test_reports_during_a_reading_count_only_if_they_are_newer_than_it(s1, world):
    s1.greet()
    *first, flows = (b"".join(replies(request, [ROUTE])) for request in s1.requests())
    s1.switch_says(port_status(1, down=True), flow_removed(ROUTE), *first, port_status(2, down=True), flows)
    ports = world.verifier.ports("s1")
    assert (ports[1], ports[2]) == (PortFlag.PRESENT, PortFlag.PRESENT | PortFlag.LINK_DOWN)
    assert world.rules() == [ROUTE_TEXT]


@pytest.mark.parametrize("reason", [ofp.OFPRR_HARD_TIMEOUT, ofp.OFPRR_DELETE])
def test_a_removed_rule_leaves_the_model_even_if_that_closes_a_loop(s1, world, reason):
    s1.connect(ROUTE, HIDDEN_LOOP)
    s1.switch_says(flow_removed(ROUTE, reason))
    assert s1.to_controller() == [flow_removed(ROUTE, reason)]
    assert ROUTE_TEXT not in world.rules()
    assert [verdict.blocked for verdict in s1.verdicts] == [False]
    s1.wait(60)
    assert s1.to_switch() == []


def test_the_late_report_of_a_delete_does_not_remove_the_rule_that_replaced_it(s1, world):
    s1.connect(ROUTE)
    s1.controller_says(delete("10.0.0.0/8"), ROUTE)
    s1.switch_says(flow_removed(ROUTE, ofp.OFPRR_DELETE))
    assert world.rules() == [ROUTE_TEXT]


def test_an_expiry_that_crosses_an_add_is_checked_with_the_switch(s1, world):
    s1.connect(ROUTE)
    s1.wait(10 * IN_FLIGHT)
    s1.controller_says(ROUTE)
    s1.switch_says(flow_removed(ROUTE))
    s1.wait(2 * CONFIRM_DELAY)
    s1.answer(ROUTE)
    assert world.rules() == [ROUTE_TEXT]


def test_rejected_changes_cause_one_reading_and_later_changes_wait_for_it(s1, world):
    s1.connect()
    other, kept = add("11.0.0.0/8", EDGE, xid=3), add("12.0.0.0/8", EDGE, xid=4)
    s1.controller_says(ROUTE, other, kept)
    s1.switch_says(error(ROUTE), error(other))
    assert s1.to_controller() == [error(ROUTE), error(other)]
    s1.controller_says(HIDDEN_LOOP)
    s1.answer(kept)
    assert s1.refusals() == [eperm(HIDDEN_LOOP)]
    assert s1.to_switch() == [ROUTE, other, kept]
    assert world.rules() == [ROUTE_TEXT.replace("10.0.0.0", "12.0.0.0")]


def test_an_error_for_the_controller_with_one_of_the_proxys_xids_reaches_it(s1):
    s1.greet()
    theirs = error(with_xid(ROUTE, xid_of(s1.requests()[-1])))
    s1.switch_says(theirs)
    assert s1.to_controller() == [theirs]


def test_an_error_for_a_packet_out_causes_no_reading(s1):
    s1.connect()
    s1.switch_says(error(packet_out(), ofp.OFPET_BAD_REQUEST, ofp.OFPBRC_BAD_PORT))
    assert s1.to_switch() == []


def test_an_undecodable_flow_mod_passes_and_makes_the_switch_uncertain_until_it_is_read(s1, world):
    s1.connect()
    strange = ROUTE[:52] + b"\x12\x34" + ROUTE[54:]  # a match field of an unknown class
    s1.controller_says(strange)
    assert (s1.to_switch(), world.certain()) == ([strange], False)
    assert s1.notes[-1].startswith("s1 is uncertain: it was sent a change that can't be decoded: ")
    s1.switch_says(error(strange, ofp.OFPET_BAD_MATCH, ofp.OFPBMC_BAD_FIELD))
    s1.answer()
    assert world.certain()


def test_an_undecodable_rule_in_the_switch_makes_it_uncertain(s1, world):
    s1.connect(ROUTE[:52] + b"\x12\x34" + ROUTE[54:], ROUTE)
    assert (world.certain(), world.rules()) == (False, [ROUTE_TEXT])
    assert "some of its flows can't be decoded" in s1.notes[-1]


@pytest.mark.parametrize(("part", "sure"), [(ofp.OFPMP_GROUP_DESC, True), (ofp.OFPMP_FLOW, False)])
def test_a_switch_may_lack_groups_but_one_that_hides_its_flows_is_uncertain(s1, world, part, sure):
    s1.greet()
    for request in s1.requests():
        refused = request[8:10] == part.to_bytes(2)
        s1.switch_says(*([error(request, ofp.OFPET_BAD_REQUEST, 2)] if refused else replies(request)))
    s1.controller_says(ROUTE)
    assert (s1.to_switch(), s1.to_controller(), world.certain()) == ([ROUTE], [], sure)


def test_a_slow_switch_gets_its_changes_and_is_uncertain_until_a_reading_succeeds(s1, world):
    s1.greet()
    requests = s1.requests()
    s1.controller_says(ROUTE)
    s1.answer(requests=requests[:2])
    s1.wait(PATIENCE)
    requests += s1.requests()
    assert (s1.to_switch(), world.certain()) == ([ROUTE], False)
    s1.answer(requests=requests[2:])  # from before the change
    assert (world.rules(), world.certain(), s1.to_controller()) == ([ROUTE_TEXT], True, [])


def test_a_switch_that_answers_nothing_still_gets_its_changes_with_a_warning(s1):
    s1.hello().requests()
    s1.controller_says(ROUTE)
    s1.wait(PATIENCE)
    assert s1.to_switch() == [ROUTE]
    assert "pass unverified" in s1.notes[-1]


def test_a_request_that_the_switch_ignores_counts_as_refused_once_a_later_barrier_is_answered(s1, world):
    *others, _groups, flows = s1.greet().requests()
    s1.controller_says(HIDDEN_LOOP, add("11.0.0.0/8", LOOP))
    s1.answer(ROUTE, requests=[*others, flows])
    s1.wait(PROBE_DELAY)
    s1.answer()
    assert (s1.to_switch(), s1.refusals()) == ([HIDDEN_LOOP], [eperm(add("11.0.0.0/8", LOOP))])
    assert world.certain()


def test_a_switch_that_answers_barriers_out_of_turn_is_read_again_with_patience(s1, world):
    *others, flows = s1.greet().requests()
    s1.answer(requests=others)
    s1.wait(PROBE_DELAY)
    s1.answer()
    s1.answer(ROUTE, requests=[flows])
    assert (s1.to_controller(), world.certain()) == ([], False)
    s1.wait(3 * CONFIRM_DELAY)
    *others, flows = s1.requests()
    s1.answer(requests=others)
    s1.wait(2 * PROBE_DELAY)
    s1.answer(ROUTE, requests=[flows])
    assert (s1.requests(), world.rules(), world.certain()) == ([], [ROUTE_TEXT], True)
