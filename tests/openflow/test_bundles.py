"""Bundles are judged as one, at their commit."""

import pytest
from os_ken.ofproto import ofproto_v1_3 as ofp

from tests.openflow.transcript import (
    COMMIT,
    DISCARD,
    EDGE,
    LOOP,
    OPEN,
    Transcript,
    World,
    add,
    barrier,
    bundle_control,
    bundled,
    error,
    flow_mod,
)
from tests.proxy.harness import xid_of
from veriproxy.openflow import bundles
from veriproxy.openflow.follower import PATIENCE
from veriproxy.openflow.settings import Limits
from veriproxy.verify.policy import Policy, Response

LOOPS = bundled(add("10.0.0.0/8", LOOP, priority=1, xid=1))
SHIELD = bundled(add("10.0.0.0/8", EDGE, xid=2))
OTHER = bundled(add("11.0.0.0/8", EDGE, xid=3))
END = bundle_control(COMMIT, 9)
EPERM, FAILED, TOO_MANY, OUT_OF_BUNDLES = (5, 4), (0xFFFF, 2313), (0xFFFF, 2312), (0xFFFF, 2305)


def errors(s1):
    return [(each.xid, (each.type, each.code)) for each in s1.refusals()]


def test_a_bundle_passes_if_its_end_state_is_safe(s1, world):
    s1.connect().controller_says(bundle_control(OPEN), LOOPS, SHIELD, END, barrier())
    s1.answer()
    assert s1.to_switch() == [bundle_control(OPEN), LOOPS, SHIELD, END, barrier()]
    assert (s1.to_controller(), len(world.rules()), world.certain()) == ([], 2, True)


def test_a_bad_bundle_is_discarded_whole_with_an_error_for_the_culprit_and_one_for_the_commit(s1, world):
    s1.connect().controller_says(LOOPS, OTHER, END, barrier())
    s1.answer()
    [discard] = s1.requests()
    assert discard == bundle_control(DISCARD, xid_of(discard))
    s1.answer(requests=[discard])
    assert (errors(s1), s1.to_switch(), world.rules()) == (
        [(1, EPERM), (9, FAILED)],
        [LOOPS, OTHER, barrier()],
        [],
    )


def test_a_message_that_the_switch_rejects_shields_nothing(s1):
    s1.connect().controller_says(LOOPS, SHIELD, END)
    s1.switch_says(error(SHIELD, ofp.OFPET_BAD_ACTION))
    s1.answer()
    assert [xid for xid, _ in errors(s1)] == [2, 1, 9]


def test_a_commit_that_fails_in_the_switch_is_undone(s1, world):
    s1.connect().controller_says(OTHER, END)
    s1.answer()
    s1.switch_says(error(OTHER), error(END))
    s1.answer()
    assert world.rules() == []


def test_open_bundles_are_kept_apart_and_a_discarded_one_is_forgotten(s1, world):
    second = bundled(add("12.0.0.0/8", EDGE), 2)
    s1.connect().controller_says(LOOPS, second, bundle_control(DISCARD), OTHER, bundle_control(COMMIT, 8, 2))
    s1.answer()
    assert len(world.rules()) == 1
    s1.controller_says(END)
    s1.answer()
    assert (len(world.rules()), s1.to_controller()) == (2, [])


@pytest.mark.parametrize(("rest", "refused"), [([], False), ([LOOPS], True)])
def test_a_bundle_that_only_deletes_everything_is_never_refused(step, rest, refused):
    s1 = Transcript(World(), step).connect(add("10.0.0.0/8", EDGE))
    s1.controller_says(bundled(flow_mod(ofp.OFPFC_DELETE, table=ofp.OFPTT_ALL)), *rest, END)
    s1.answer()
    assert (END not in s1.to_switch(), len(s1.world.rules())) == (refused, refused)


def test_a_bundle_is_held_like_any_change(step):
    world = World(Policy("loop", action=Response.HOLD))
    s1 = Transcript(world, step).connect()
    s1.controller_says(LOOPS, END)
    s1.answer()
    assert (s1.to_controller(), world.network.held) == ([], 1)
    s1.wait(1)
    assert (errors(s1), world.network.held) == ([(1, EPERM), (9, FAILED)], 0)


def test_a_switch_that_ignores_the_barrier_gets_its_commit_after_a_while(s1):
    s1.connect().controller_says(OTHER, END)
    s1.wait(PATIENCE)
    assert s1.to_switch()[-1] == END


def test_a_bundle_with_an_undecodable_change_is_read_back(s1, world):
    strange = OTHER[:76] + b"\x12\x34" + OTHER[78:]
    s1.connect().controller_says(strange, END)
    s1.answer()
    assert not world.certain()
    s1.answer(add("11.0.0.0/8", EDGE))
    assert (world.certain(), len(world.rules())) == (True, 1)


def test_a_bundle_past_the_limit_is_refused_from_there_on(step):
    s1 = Transcript(World(limits=Limits(bundle_bytes=600)), step).connect()
    s1.controller_says(SHIELD, OTHER, LOOPS, END)
    s1.answer()
    assert (s1.to_switch(), errors(s1)) == ([SHIELD], [(3, TOO_MANY), (1, TOO_MANY), (9, TOO_MANY)])
    s1.controller_says(OTHER, END)
    s1.answer()
    assert s1.to_switch() == [OTHER, END]


def test_an_observing_proxy_passes_such_a_bundle_and_reads_it_back(step):
    s1 = Transcript(World(limits=Limits(bundle_bytes=600), observe=True), step).connect()
    s1.controller_says(SHIELD, OTHER, END)
    assert s1.requests()
    assert (s1.to_switch(), s1.to_controller(), s1.world.certain()) == ([SHIELD, OTHER, END], [], False)


def test_only_so_many_bundles_may_be_open(s1, monkeypatch):
    monkeypatch.setattr(bundles, "MOST_BUNDLES", 2)
    s1.connect().controller_says(*(bundle_control(OPEN, n, n) for n in (1, 2, 3)))
    assert (len(s1.to_switch()), errors(s1)) == (2, [(3, OUT_OF_BUNDLES)])
