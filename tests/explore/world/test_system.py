"""What a search relies on: remembered steps are the real ones, footprints are sound, and keys travel."""

import os
import random
import shutil
import subprocess
import sys
from itertools import combinations
from types import SimpleNamespace

import pytest

from tests.explore.world.worlds import LEARNING, LINE, ONE, logs, make, ping, reachable, write_app
from veriproxy.explore.world import (
    Call,
    Connect,
    Discover,
    Fail,
    Kind,
    Move,
    Ping,
    Restore,
    Scenario,
    Wait,
    World,
    independent,
)

BUSY = (
    LEARNING
    + """
def connected(self, dp):
    Base.connected(self, dp)
    self.names = {"a", "b", "c", dp}
    if dp.id == 1:
        hub.spawn(self.poll, dp)
def poll(self, dp):
    while True:
        hub.sleep(5)
        dp.send_msg(parser.OFPPortStatsRequest(dp, 0, 1))
@on("PortStatsReply")
def counted(self, ev): self.log.append(ev.msg.body[0].rx_packets)
def forget(self): self.ports.clear()
"""
)
STEPS = ping(2), Connect("h2", "h1", duplicate_syn=True), Call("forget"), Move("h2", "s1:3", announce=True)
STEPS += Fail("s1:2"), Restore("s1:2"), Wait("all"), Ping("h2", "h1")
SETTINGS = {"topology": LINE, "expiry": "any", "lose": 1, "duplicate": 1, "reorder": 1, "timers": 2}


def walk(world, seed):
    choose, state = random.Random(seed), world.initial
    while steps := world.successors(state):
        yield state, steps, (step := choose.choice(steps))
        state = step.state


@pytest.mark.parametrize("version", ["1.0", "1.3"])
def test_a_well_used_world_agrees_with_a_new_one_that_remembers_nothing(tmp_path, version):
    world = make(tmp_path, BUSY, *STEPS, version=version, **SETTINGS)
    for seed in range(3):
        way = [step for *_, step in walk(world, seed)]
    fresh = make(tmp_path, BUSY, *STEPS, version=version, memoise=False, **SETTINGS)
    state = fresh.initial
    for step in way:
        again = fresh.step(state, step.transition.name)
        state = again.state
        assert (again.effect.events, fresh.key(state)) == (step.effect.events, world.key(step.state))
        assert all(str(event) and len(event.arrow or "abc") == 3 for event in step.effect.events)
    assert len(way) > 30 and not fresh.enabled(state)


def test_independent_steps_commute(tmp_path):
    world, pairs, kinds = make(tmp_path, BUSY, *STEPS, **SETTINGS), 0, set()
    for seed in range(3):
        for _, steps, _ in walk(world, seed):
            kinds |= {step.transition.kind for step in steps}
            for a, b in combinations(steps, 2):
                if independent(a.effect, b.effect):
                    ab, ba = world.step(a.state, b.transition), world.step(b.state, a.transition)
                    assert ab.state == ba.state
                    assert (ab.effect.events, ba.effect.events) == (b.effect.events, a.effect.events)
                    pairs += 1
    assert pairs > 500 and kinds == set(Kind) - {Kind.INJECT}


def test_different_states_have_different_keys(tmp_path):
    world = make(tmp_path, LEARNING, ping(3), topology=LINE)
    states = [state for state, _ in reachable(world)]
    assert len({world.key(state) for state in states}) == len(states) > 3000
    assert world.misses < len(states) / 3


def test_keys_are_the_same_in_another_process_and_folder(tmp_path):
    world = make(tmp_path, BUSY, *STEPS, **SETTINGS)
    list(walk(world, 2))
    keys = [world.key(state) for state, *_ in walk(world, 1)]
    (other := tmp_path / "other").mkdir()
    script = (
        "from tests.explore.world.test_system import *\n"
        "world = World(sys.argv[1], SETTINGS.pop('topology'), Scenario(STEPS, **SETTINGS))\n"
        "print([world.key(state) for state, *_ in walk(world, 1)])"
    )
    command = [sys.executable, "-c", script, shutil.copy(tmp_path / "app.py", other)]
    environment = os.environ | {"PYTHONHASHSEED": "7", "PYTHONPATH": os.pathsep.join(sys.path)}
    assert subprocess.check_output(command, env=environment, text=True).strip() == str(keys)


class Guesser:
    """Offers the frames whose last byte makes the app send something, and one other reply."""

    def packets(self, probe, host):
        frames = [b"\xff" * 13 + bytes([last]) for last in range(4)]
        useful = [one for one in frames if probe.run(host.at.switch, probe.packet_in(host.at, one)).sent]
        return SimpleNamespace(inputs=useful, gaps=["only four were tried"])

    def statistics(self, probe, switch, reply):
        return SimpleNamespace(inputs=[reply[:31] + b"\x63" + reply[32:]], gaps=())


def test_discovered_packets_follow_the_apps_state_and_replay_without_discovery(tmp_path):
    body = "def packet(self, msg):\n self.log.append(msg.data[-1])\n"
    body += " if msg.data[-1] == len(self.log): release(msg)"
    path, scenario = write_app(tmp_path, body), Scenario((Discover("h1", 2),))
    world = World(path, ONE, scenario, Guesser())
    assert logs(world) == {(1, 1), (1, 2)} and world.gaps == {"only four were tried"}
    plain = World(path, ONE, scenario)
    state = plain.initial
    assert not plain.enabled(state) and plain.step(state, "h2 inject " + "ff" * 14) is None
    for *_, step in walk(world, 0):
        state = plain.step(state, step.transition.name).state
        assert plain.key(state) == world.key(step.state)


@pytest.mark.parametrize(("statistics", "expected"), [("discovered", {(0,), (99,)}), ("real", {(0,)})])
def test_discovered_statistics_stand_beside_the_switchs_own(tmp_path, statistics, expected):
    assert logs(World(write_app(tmp_path, BUSY), ONE, Scenario(statistics=statistics), Guesser())) == expected
