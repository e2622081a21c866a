"""The states that a switch may lately have been in."""

import pytest
from os_ken.ofproto import ofproto_v1_3 as ofp

from tests.openflow.transcript import EDGE, LOOP, Transcript, World, add, delete, flow_mod, flow_removed
from veriproxy import _native
from veriproxy.audit.past import KEEP, MOST_STATES, Past, words_of
from veriproxy.model.fields import ALL_BITS
from veriproxy.model.match import Match

PACKET = Match(Match.parse("ip,nw_dst=10.0.0.1").value, ALL_BITS)
IN_PORT = 9


class Followed:
    """s1, which has long sent PACKET to EDGE."""

    def __init__(self):
        self.world = World()
        self.past = Past(self.world.network)
        self.world.network.observers.append(self.past)
        self.s1 = Transcript(self.world, 1 << 30).connect(add("10.0.0.0/8", EDGE))
        self.past.configure(True)
        self.wait(int(KEEP) + 2)

    def wait(self, seconds, *flows, answering=True):
        for _ in range(seconds):
            self.past.tick()
            self.world.attend()
            if answering and (requests := self.s1.requests()):
                self.s1.answer(*flows, requests=requests)
            self.s1.wait(1)

    def ports(self, ago):
        """Where each state sends the packet: 0 for nowhere, and None if that is unknown."""
        found, since = [], self.world.network.clock() - ago
        for engine in self.past.engines("s1", IN_PORT, PACKET, since):
            outputs = engine and _native.packet_outputs(engine, 0, IN_PORT, *words_of(PACKET))
            found.append(outputs and sum(port for port, _, _ in outputs[0][0][1][0]))
        return found


@pytest.fixture
def followed():
    return Followed()


def test_each_state_since_a_time_is_given_and_none_from_before(followed):
    followed.s1.controller_says(add("10.0.0.0/8", 3), add("11.0.0.0/8", 3), delete("10.0.0.0/8"))
    assert followed.ports(ago=1) == [EDGE, 3, 0]
    followed.wait(5)
    assert (followed.ports(ago=6), followed.ports(ago=1)) == ([EDGE, 3, 0], [0])
    followed.wait(int(KEEP))
    assert (followed.ports(ago=15), followed.ports(ago=1)) == ([None], [0])


def test_the_old_state_counts_until_the_switch_confirms_the_change(followed):
    followed.s1.controller_says(add("10.0.0.0/8", 3))
    followed.wait(20, answering=False)
    assert followed.ports(ago=1) == [EDGE, 3]
    followed.wait(4)
    assert followed.ports(ago=1) == [3]


def test_a_blocked_change_is_no_state(followed):
    followed.s1.controller_says(add("10.0.0.0/8", LOOP))
    assert followed.ports(ago=1) == [EDGE]


def test_a_rule_with_a_timeout_may_be_gone(followed):
    followed.s1.controller_says(add("10.0.0.0/24", 3, priority=20, idle_timeout=100))
    followed.wait(5)
    assert followed.ports(ago=1) == [3, EDGE]


def test_a_removal_that_may_have_crossed_an_add_is_unknown_until_a_reading(followed):
    route = add("10.0.0.0/8", 3)
    followed.s1.controller_says(route)
    followed.s1.switch_says(flow_removed(route, ofp.OFPRR_IDLE_TIMEOUT))
    followed.wait(4, answering=False)
    assert followed.ports(ago=1) == [None]
    followed.s1.answer(route)
    followed.wait(3, route)
    assert followed.ports(ago=1) == [3]


def test_churn_elsewhere_adds_no_state_and_too_much_here_is_unknown(followed):
    followed.s1.controller_says(*(add(f"11.{n}.0.0/16", 3) for n in range(200)))
    assert followed.ports(ago=1) == [EDGE]
    followed.s1.controller_says(*[flow_mod(ofp.OFPFC_MODIFY, "10.0.0.0/8", 3)] * MOST_STATES)
    assert followed.ports(ago=1) == [None]
