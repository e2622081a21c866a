"""The reduced search against a naive one, on random systems and on the cases that defeat plain DPOR."""

import os
from concurrent.futures import Executor, Future
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cache
from random import Random

import pytest

from tests.explore.search.machines import Machine, everything
from veriproxy.explore.findings.shrink import shrink
from veriproxy.explore.search import tally, tasks
from veriproxy.explore.search.graph import search
from veriproxy.explore.search.spread import Crew
from veriproxy.explore.search.system import Access, Expansion, Remark, Weight
from veriproxy.explore.search.tally import Limits, Stop, Stopped, Tally, Until
from veriproxy.explore.search.walks import walk

FIRST = int(os.environ.get("VERIPROXY_SEED", "0"))
COUNT = int(os.environ.get("VERIPROXY_SYSTEMS", "200"))


class Cached:
    """A machine that works each state out once."""

    def __init__(self, seed):
        machine = Machine.draw(seed)
        self.initial, self.expand = machine.initial, cache(machine.expand)
        self.after, self.digest, self.caveats = machine.after, machine.digest, machine.caveats

    def family(self, state):
        return sum(state[1])

    def build(self):
        return nullcontext(self)


def systems(count):
    for seed in range(FIRST, FIRST + count):
        system = Cached(seed)
        if whole := everything(system, most=300 if COUNT <= 200 else 3000):
            yield seed, system, *whole


@pytest.fixture(autouse=True)
def keep_every_remark(monkeypatch):
    monkeypatch.setattr(tally, "MAX_REMARKS", 10**9)


def searched(system, reduce=True, **limits):
    found = Tally(Limits(**limits))
    search(system, found, reduce)
    return found


def shows(system, remark, path):
    state, said = system.initial, ()
    for name in path:
        _, state, _, said = next(move for move in system.expand(state).moves if move[0] == name)
    return remark in (*said, *system.expand(state).remarks)


def test_reduction_keeps_every_step_and_every_quiet_state():
    full = reduced = endless = 0
    for seed, system, states, remarks in systems(COUNT):
        plain, short = searched(system, reduce=False), searched(system)
        assert plain.states == len(states), seed
        assert set(short.found) == set(plain.found) == remarks, seed
        assert bool(short.endless) == bool(plain.endless), seed
        assert all(shows(system, *pair) for pair in short.found.values()), seed
        full, reduced, endless = full + plain.states, reduced + short.states, endless + bool(plain.endless)
    assert reduced < 0.8 * full
    assert endless > 5  # cycles were among the cases


class Lane(Executor):
    """A worker with a memory of its own, which it sometimes loses."""

    def __init__(self, name, random):
        self.name, self.random, self.states = name, random, 0

    def submit(self, function, _search, *args):
        if self.random.random() < 0.1:
            tasks.forget(self.name)
        future = Future()
        future.set_result(function(self.name, *args))
        self.states += len(future.result().expansions) if future.result() else 0
        return future


def crew(system, seed, found):
    lanes = [Lane(f"{seed}/{at}", Random(f"{seed}/{at}")) for at in range(3)]
    for lane in lanes:
        tasks.forget(lane.name)
    return Crew(lanes, "", system, tasks.label_of(system, system.initial), found)


@pytest.mark.parametrize("ahead", [0, 10])
def test_workers_that_lose_their_memory_find_the_same(monkeypatch, ahead):
    monkeypatch.setattr(tasks, "_AHEAD", ahead)
    for seed, system, states, remarks in systems(COUNT // 6):
        for reduce in (True, False):
            crew(system, seed, found := Tally()).search(reduce)
            assert set(found.found) == remarks, seed
            assert reduce or found.states == len(states), seed


def test_every_worker_gets_a_fair_share(monkeypatch):
    monkeypatch.setattr(tasks, "_AHEAD", 0)
    _, system, states, _ = max(systems(20), key=lambda one: len(one[2]))
    workers = crew(system, 0, Tally())
    workers.search(False)
    assert min(lane.states for lane in workers._lanes) > len(states) / 10


def test_walks_depend_on_the_seed_and_not_on_the_workers():
    system = max((Cached(seed) for seed in range(10)), key=lambda one: len((everything(one, 200) or [()])[0]))
    alone, other, spread = (Tally(Limits(depth=30)) for _ in range(3))
    walk(system, alone, 7, range(60), set())
    walk(system, other, 8, range(60), set())
    crew(system, 0, spread).walk(7, 60)
    assert (alone.states, alone.transitions) == (spread.states, spread.transitions)
    assert set(alone.found) == set(spread.found)
    assert (alone.states, alone.transitions) != (other.states, other.transitions)


def test_shrinking_gives_a_run_to_the_same_violation_that_is_no_longer():
    before = after = 0
    for seed, system, _, _ in systems(COUNT // 10):
        for remark, path in list(searched(system).found.values())[-3:]:
            short = shrink(system, remark, path)
            assert shows(system, remark, short) and len(short) <= len(path), seed
            before, after = before + len(path), after + len(short)
    assert after < before


BAD = Remark(Weight.VIOLATION, "bad", "")


@dataclass
class Table:
    """A system spelt out: for each state, its moves as (access, next state, remarks...)."""

    moves: dict
    initial: int = 0

    def expand(self, state):
        return Expansion([(one.actor, to, one, tuple(said)) for one, to, *said in self.moves.get(state, ())])


def test_a_cycle_does_not_put_off_another_actor_for_ever():
    spin, other = Access("spin", 0, 1, rank=0), Access("other", 0, 2, rank=1)
    moves = {0: [(spin, 1), (other, 2, BAD)], 1: [(spin, 0), (other, 3, BAD)], 2: [(spin, 3)], 3: [(spin, 2)]}
    found = searched(Table(moves))
    assert BAD.identity in found.found
    assert found.endless == found.states


def test_a_race_is_seen_from_the_future_of_a_state_that_was_reached_before():
    # Both of the first actor's choices meet in 3. From 2, only 3's summary shows that `late` races with it.
    choose, calm, write = Access("choose", 0, 1), Access("a", 0, 2, rank=0), Access("a", 0, 6, rank=0)
    start, late = Access("start", 0, 8, rank=1), Access("late", 4, 16)
    moves = {
        0: [(choose, 1), (choose, 2)],
        1: [(calm, 3), (start, 6)],
        2: [(write, 3), (start, 7)],
        3: [(start, 4)],
        4: [(late, 5)],
        6: [(calm, 4), (late, 8)],
        7: [(write, 4), (late, 9, BAD)],
        8: [(calm, 5)],
        9: [(write, 5)],
    }
    assert BAD.identity in searched(Table(moves)).found


class Counter:
    initial = 0

    def expand(self, state):
        return Expansion([("up", state + 1, Access("up", 0, 1), (BAD,) * (state == 5))])


@pytest.mark.parametrize(
    ("limits", "why"),
    [
        ({"states": 50}, Stop.STATES),
        ({"seconds": 1e-9}, Stop.TIME),
        ({"megabytes": 1}, Stop.MEMORY),
        ({"until": Until.FIRST}, Stop.VIOLATION),
    ],
)
def test_a_search_without_end_stops_at_a_limit(limits, why):
    with pytest.raises(Stopped) as stopped:
        searched(Counter(), **limits)
    assert stopped.value.why is why


def test_a_search_that_is_cut_off_at_a_depth_says_so():
    found = searched(Counter(), depth=3)
    assert (found.depth, found.cut, found.found) == (3, 1, {})
