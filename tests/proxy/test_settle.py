"""When the network counts as settled, and how notes are thinned. The tests move the clock."""

from types import SimpleNamespace

import pytest

from veriproxy.openflow.desk import Desk
from veriproxy.proxy import journal, settle


class Rig:
    """Stands in for the loop, the network and its verifier."""

    def __init__(self):
        self.now, self.last_change, self.pending = 0.0, 0.0, False
        self.verifier, self.timer, self.settled_at = self, None, []
        self.desk, self.settler = Desk(), settle.Settler(self, 1.0)

    cost, rule_count, doubted, switches = 0, 0, frozenset(), ("s1", "s2")

    def clock(self):
        return self.now

    def settle(self):
        self.pending = False
        self.settled_at.append(self.now)
        self.now += self.cost

    def call_later(self, seconds, callback):
        self.timer = self.now + seconds, callback
        return self.timer

    def change(self):
        self.last_change, self.pending = self.now, True
        self.settler.poke()

    def wait(self, seconds):
        end = self.now + seconds
        while self.timer and self.timer[0] <= end:
            (self.now, callback), self.timer = self.timer, None
            callback()
        self.now = end


@pytest.fixture
def rig(monkeypatch):
    made = Rig()
    monkeypatch.setattr(settle, "asyncio", SimpleNamespace(get_running_loop=lambda: made))
    return made


def test_the_network_settles_once_after_a_quiet_settle_time(rig):
    for _ in range(3):
        rig.change()
        rig.wait(0.5)
    rig.wait(100)
    assert rig.settled_at == [2.0]


def test_a_network_that_never_rests_is_still_judged(rig):
    for _ in range(24):
        rig.change()
        rig.wait(0.5)
    assert rig.settled_at == [settle.LONGEST_WAIT, 2 * settle.LONGEST_WAIT]


def test_judging_takes_at_most_a_fifth_of_the_time(rig):
    rig.cost = 3
    for _ in range(2):
        rig.change()
        rig.wait(4)
    rig.wait(100)
    assert rig.settled_at == [1, 16]


def test_a_large_network_is_not_judged_until_one_of_its_switches_is_known(rig):
    rig.rule_count, rig.doubted = 1_000_000, {"s1", "s2"}
    rig.change()
    rig.wait(99.5)
    rig.doubted = {"s1"}
    rig.wait(100)
    assert rig.settled_at == [100]


def test_a_repeated_note_is_left_out_for_a_while_and_others_are_not(rig):
    notes = []
    log = journal.Journal(SimpleNamespace(note=notes.append), rig.clock)
    for _ in range(100):
        log.note("again")
    log.note("other")
    rig.wait(journal.PERIOD)
    log.note("again")
    assert len(notes) == journal.REPEATS + 2
    assert notes[-3:] == ["again (repeats are left out for up to a minute)", "other", "again"]
