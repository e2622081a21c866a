"""Several connections to one switch: controllers and their roles, auxiliary connections, and rivals."""

import pytest
from os_ken.ofproto import ofproto_v1_3 as ofp

from tests.openflow.transcript import (
    EDGE,
    LOOP,
    Transcript,
    World,
    add,
    delete,
    echo,
    eperm,
    error,
    port_status,
    role,
)
from tests.proxy.harness import OF13, message
from veriproxy.openflow.admission import CHALLENGE
from veriproxy.openflow.commands import Side
from veriproxy.openflow.follower import FLUSH_WAIT, PATIENCE
from veriproxy.openflow.observer import Observer
from veriproxy.openflow.settings import Settings

ROUTE, BAD = add("10.0.0.0/8", EDGE, xid=1), add("11.0.0.0/8", LOOP, xid=2)
ASK, TELL = ofp.OFPT_ROLE_REQUEST, ofp.OFPT_ROLE_REPLY
SLAVE, MASTER = ofp.OFPCR_ROLE_SLAVE, ofp.OFPCR_ROLE_MASTER
PACKET_IN = message(OF13, 10, 0, bytes(40))


@pytest.fixture
def two(s1, world, step):
    """Two controllers. The switch is read on the older connection."""
    s1.connect()
    second = Transcript(world, step, "tcp:192.0.2.10").greet()
    s1.answer()
    return s1, second


def test_controllers_share_one_model(two):
    first, second = two
    first.controller_says(ROUTE)
    second.controller_says(add("10.0.0.0/8", LOOP, priority=1), BAD)
    assert (len(second.to_switch()), second.refusals()) == (1, [eperm(BAD)])


def test_a_switch_stays_known_while_one_controller_is_connected(two, world):
    for connection, certain in zip(two, (True, False), strict=True):
        connection.run(connection.channel.disconnect(Side.SWITCH))
        assert world.certain() == certain


def test_a_reading_waits_for_the_changes_in_flight_on_every_connection_and_stops_them_all(two, world):
    first, second = two
    second.controller_says(ROUTE, add("12.0.0.0/8", EDGE))
    second.switch_says(error(ROUTE))
    first.controller_says(add("13.0.0.0/8", EDGE))
    assert first.to_switch() == []
    second.answer()
    first.answer(add("12.0.0.0/8", EDGE))
    assert (first.to_switch(), len(world.rules())) == ([add("13.0.0.0/8", EDGE)], 2)


def test_a_reading_that_another_connection_has_not_confirmed_is_repeated(two, world):
    first, second = two
    second.controller_says(ROUTE)
    first.switch_says(error(BAD))
    first.wait(FLUSH_WAIT)
    first.answer()
    second.answer()
    first.wait(60)
    first.answer(ROUTE)
    assert len(world.rules()) == 1


def test_a_switch_that_is_stuck_on_one_connection_is_read_on_another(two, world):
    first, second = two
    first.switch_says(error(BAD))
    first.wait(PATIENCE + 0.1)
    assert not world.certain()
    second.answer(ROUTE)
    assert (world.certain(), len(world.rules())) == (True, 1)


def test_a_slaves_changes_are_left_to_the_switch_to_reject(two, world):
    _, second = two
    second.controller_says(role(ASK, SLAVE))
    second.switch_says(role(TELL, SLAVE))
    second.controller_says(ROUTE, BAD)
    second.switch_says(error(ROUTE, ofp.OFPET_BAD_REQUEST, ofp.OFPBRC_IS_SLAVE))
    assert (second.to_switch(), world.rules(), world.verdicts) == ([role(ASK, SLAVE), ROUTE, BAD], [], [])


def test_changes_are_judged_from_the_moment_that_a_slave_asks_for_another_role(two):
    _, second = two
    second.controller_says(role(ASK, SLAVE), role(ASK, MASTER))
    second.switch_says(role(TELL, SLAVE))
    second.to_controller()
    second.controller_says(BAD)
    assert second.refusals() == [eperm(BAD)]


def test_a_new_master_demotes_the_old(two, world):
    for connection in two:
        connection.controller_says(role(ASK, MASTER))
        connection.switch_says(role(TELL, MASTER))
    assert [each.role for each in world.network.switches["s1"].attachments] == ["slave", "master"]


def test_an_auxiliary_connection_is_judged_but_not_read_and_ends_with_its_main_one(s1, world, step):
    s1.connect()
    auxiliary = Transcript(world, step).greet(auxiliary_id=1)
    auxiliary.controller_says(ROUTE, BAD)
    assert (auxiliary.to_switch(), auxiliary.refusals(), s1.to_switch()) == ([ROUTE], [eperm(BAD)], [])
    s1.run(s1.channel.disconnect(Side.SWITCH))
    assert auxiliary.closed


def test_the_end_of_an_auxiliary_connection_changes_nothing(s1, world, step):
    s1.connect(ROUTE)
    auxiliary = Transcript(world, step).greet(auxiliary_id=1)
    auxiliary.run(auxiliary.channel.disconnect(Side.SWITCH))
    assert (s1.closed, world.certain(), len(world.rules())) == (False, True, 1)


def test_an_auxiliary_connection_from_elsewhere_is_refused(s1, world, step):
    s1.connect()
    assert Transcript(world, step, peer="192.0.2.66").greet(auxiliary_id=1).closed
    assert [kind for kind, _ in world.warnings] == ["refused"]


def test_a_rival_is_refused_unheard_while_the_switch_still_answers(s1, world, step):
    s1.connect(ROUTE)
    rival = Transcript(world, step, peer="192.0.2.66").greet()
    rival.switch_says(port_status(1, down=True), echo())
    s1.answer()
    assert (rival.closed, rival.to_controller(), s1.to_controller()) == (True, [echo()], [])
    assert (s1.closed, world.certain(), len(world.rules())) == (False, True, 1)
    [(kind, text)] = world.warnings
    assert (kind, "192.0.2.66" in text, "192.0.2.1" in text) == ("refused", True, True)


@pytest.mark.parametrize("reset", [True, False], ids=["reset", "silent"])
def test_a_restarted_switch_replaces_its_dead_connection(s1, world, step, reset):
    s1.connect(ROUTE)
    again = Transcript(world, step).greet()
    again.switch_says(PACKET_IN)
    again.controller_says(BAD)
    s1.run(s1.channel.disconnect(Side.SWITCH)) if reset else s1.wait(CHALLENGE)
    again.answer()
    assert again.to_controller()[0] == PACKET_IN
    assert (s1.closed, world.certain(), world.rules(), again.to_switch()) == (True, True, [], [])
    assert [kind for kind, _ in world.warnings] == ([] if reset else ["takeover"])


def test_a_claim_from_elsewhere_through_another_controller_is_reported_and_never_read(s1, world, step):
    s1.connect(ROUTE)
    other = Transcript(world, step, "tcp:192.0.2.10", "192.0.2.66").greet()
    s1.answer(ROUTE)
    assert (other.requests(), len(world.rules())) == ([], 1)
    assert [kind for kind, _ in world.warnings] == ["takeover"]


def only_s1(datapath_id, peer):
    return None if datapath_id == 1 else "it is not listed"


@pytest.mark.parametrize("datapath_id", [1, 2])
def test_with_a_list_the_controller_hears_only_a_switch_that_is_on_it(step, datapath_id):
    switch = Transcript(World(admit=only_s1), step).hello(datapath_id)
    switch.switch_says(PACKET_IN)
    assert switch.to_controller() == []
    switch.answer()
    assert (switch.closed, switch.to_controller()) == (
        (False, [PACKET_IN]) if datapath_id == 1 else (True, [])
    )


def test_with_a_list_a_switch_that_gives_no_datapath_id_is_refused(step):
    switch = Transcript(World(admit=only_s1), step).hello()
    switch.wait(PATIENCE)
    assert switch.closed


def test_a_new_list_ends_the_connections_that_it_lacks(s1, world, step):
    s1.connect()
    s2 = Transcript(world, step).connect(datapath_id=2)
    world.network.configure(Settings(admit=only_s1))
    world.attend()
    assert (s1.closed, s2.closed) == (False, True)


def test_changes_that_cross_on_two_connections_end_as_the_switch_took_them(two, world):
    first, second = two
    second.controller_says(delete("10.0.0.0/8"))
    first.controller_says(add("10.0.0.0/8", EDGE))
    assert len(world.rules()) == 1
    world.wait(1)
    second.answer()  # the barrier
    first.answer()
    assert world.rules() == []


def test_switches_that_leave_or_return_during_a_check_share_one_transaction(world, step):
    causes = []
    switches = [Transcript(world, step).connect(datapath_id=n) for n in range(10, 20)]
    world.network.observers.append(observer := Observer())
    observer.judged = lambda judgement: causes.append(judgement.cause)

    def during_a_check(act):
        world.desk.stuck = True
        world.desk.submit(lambda: None)
        for each in switches:
            act(each)
        world.finish_job()

    during_a_check(lambda each: each.run(each.channel.disconnect(Side.SWITCH)))
    assert (causes, len(world.network.doubted)) == (["it is disconnected"], 10)
    switches = [Transcript(world, step).greet(n) for n in range(10, 20)]
    during_a_check(lambda each: each.answer())
    assert (causes[1:], world.network.doubted) == ([""], set())
