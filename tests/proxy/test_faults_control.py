"""Bundles, a fail-over between controllers and a slow plugin, on the fault tests' ring of real switches."""

import struct

import pytest

from tests.proxy.faults.peers import numbered
from tests.proxy.faults.rig import BLOCK_LOOPS, IDS, flows, running_rig
from tests.proxy.harness import OF14, message, with_xid, xid_of

OPEN, COMMIT, DISCARD = 0, 4, 6
ROLE_REQUEST, MASTER, SLAVE = 24, 2, 3
IS_SLAVE = (1, 10)
SLOW_PLUGIN = '''
from pathlib import Path

from veriproxy import ForwardingGraph, Violation, invariant


@invariant(match="ip,nw_dst=172.31.0.0/16")
def slow(graph: ForwardingGraph):
    """No such packet is forwarded. It computes, and never sleeps, for as long as a file exists."""
    for path in graph.paths():
        if any("172.31." in str(rule) for hop in path.hops for rule in hop.rules):
            Path("thinking").touch()
            while Path("think").exists():
                sum(range(10_000))
            yield Violation("it is forwarded", path)
'''


@pytest.fixture(scope="module")
def rig(ovs_installed):
    with running_rig() as running:
        yield running


def route(subnet, port, priority=10):
    """Outside the stream's addresses."""
    return f"priority={priority},ip,nw_dst=172.16.{subnet}.0/24,actions=output:{port}"


def bundle(line, changes, end=COMMIT):
    """The messages of bundle 7, atomic and ordered: OpenFlow 1.4's, or the ONF's in 1.3."""

    def wrapped(kind, body):
        if line.version == OF14:
            return message(line.version, 33 + kind, 0, body)
        return message(line.version, 4, 0, struct.pack("!II", 0x4F4E4600, 2300 + kind) + body)

    adds = [with_xid(wrapped(1, struct.pack("!IHH", 7, 0, 3) + one), xid_of(one)) for one in changes]
    first, last = (numbered(wrapped(0, struct.pack("!IHH", 7, kind, 3))) for kind in (OPEN, end))
    return [first, *adds, last]


def lead_round_to(rig, name, subnet):
    """The other switches pass the subnet on, so that `name` closes a loop if it does so too."""
    assert [rig.send(other, route(subnet, 2)) for other in IDS if other != name] == [[], []]


forms = pytest.mark.parametrize("name", ["s1", "s3"], ids=["ONF in 1.3", "1.4"])


@forms
def test_a_bundle_passes_as_one_though_its_first_change_alone_closes_a_loop(rig, name):
    subnet, line = 10 + IDS[name], rig.line(name)
    lead_round_to(rig, name, subnet)
    with rig.stream():
        frames = bundle(line, flows(name, route(subnet, 2), route(subnet, 1, priority=20)))
        assert line.transact(*frames) == []
    rig.check()
    assert sum(f"172.16.{subnet}.0" in rule for rule in rig.dump(name)) == 2


@forms
def test_a_discarded_bundle_changes_nothing(rig, name):
    subnet, line = 20 + IDS[name], rig.line(name)
    lead_round_to(rig, name, subnet)
    assert line.transact(*bundle(line, flows(name, route(subnet, 2)), DISCARD)) == []
    rig.check()
    assert not rig.has(name, f"172.16.{subnet}.0")


@forms
def test_a_bundle_that_the_switch_rejects_leaves_none_of_its_changes_in_the_model(rig, name):
    line = rig.line(name)
    assert line.transact(*bundle(line, flows(name, route(30, 1), "arp,actions=group:99")))
    rig.check()
    assert not rig.has(name, "172.16.30.0")


@forms
def test_a_bundle_that_closes_a_loop_is_blocked_as_one_and_its_id_is_free_again(rig, name):
    subnet, line = 40 + IDS[name], rig.line(name)
    lead_round_to(rig, name, subnet)
    with rig.stream():
        frames = bundle(line, flows(name, route(50, 1), route(subnet, 2), route(51, 1)))
        assert xid_of(frames[-1]) in [error.xid for error in line.transact(*frames)]
    rig.check()
    assert not any(rig.has(name, f"172.16.{number}.0") for number in (50, subnet, 51))
    rig.proxy.wait_for(lambda: f"172.16.{subnet}.0/24" in str(rig.proxy.blocked()), "the block's event")

    assert line.transact(*bundle(line, flows(name, route(52, 1)))) == []
    rig.check()
    assert rig.has(name, "172.16.52.0") and not rig.has(name, "172.16.50.0")


def take_role(line, role, generation):
    if line.version > 1:
        request = message(line.version, ROLE_REQUEST, 0, struct.pack("!I4xQ", role, generation))
    else:
        request = message(line.version, 4, 0, struct.pack("!III", 0x2320, 10, role - 1))  # Nicira's
    assert line.transact(numbered(request)) == []


def test_two_controllers_share_one_model_through_a_fail_over(rig):
    for name in IDS:
        rig.attach(name, *rig.taps)
    masters, slaves = rig.lines(0), rig.lines(1)
    for master, slave in zip(masters, slaves, strict=True):
        take_role(master, MASTER, 1)
        take_role(slave, SLAVE, 1)
    lead_round_to(rig, "s3", 60)
    with rig.stream():
        # A slave's rule is not installed, so it shields no loop.
        [error] = slaves[2].transact(*flows("s3", route(60, 1, priority=20)))
        assert (error.type, error.code) == IS_SLAVE
        assert len(rig.send("s3", route(60, 2))) == 1
    rig.check()

    with rig.stream():
        rig.drivers[0].crash()
        for slave in slaves:
            take_role(slave, MASTER, 2)
    with rig.stream(channel=1) as stream:
        [error] = slaves[2].transact(*flows("s3", route(60, 2)))  # with the first controller's rules
        assert (error.type, error.code) == (5, 4)
        stream.advance()
    rig.check(channel=1)

    rig.restart_controller()
    for master in rig.lines(0):
        take_role(master, MASTER, 3)  # the switch makes the other a slave
    assert len(slaves[0].transact(*flows("s1", "delete ip,nw_dst=172.16.60.0/24"))) == 1
    assert len(rig.send("s3", route(60, 2))) == 1
    rig.check()
    assert all(slave.up for slave in slaves)
    for name in IDS:
        rig.attach(name, rig.taps[0])
    rig.proxy.wait_for(lambda: not any(slave.up for slave in slaves), "the second controller to be dropped")


@pytest.fixture
def think(rig):
    """The plugin doesn't return while this file exists."""
    (rig.workspace.path / "slow.py").write_text(SLOW_PLUGIN)
    (rig.workspace.path / "thinking").unlink(missing_ok=True)
    yield rig.workspace.path / "think"
    (rig.workspace.path / "think").unlink(missing_ok=True)


def start_thinking(rig, think, subnet, **keys):
    """Sends s1 a rule that the plugin forbids, and a barrier. Returns both once the plugin is at work."""
    invariants = [*BLOCK_LOOPS, {"check": "slow", "action": "block"}]
    rig.start_proxy(plugins=["slow.py"], invariants=invariants, budget=0.05, **keys)
    rig.check()
    think.touch()
    line = rig.line("s1")
    frames = [*flows("s1", f"ip,nw_dst=172.31.{subnet}.0/24,actions=output:2"), line.barrier()]
    line.send(*frames)
    rig.proxy.wait_for(think.with_name("thinking").exists, "the plugin to start")
    return frames


def test_a_change_can_be_kept_waiting_for_a_slow_plugin_while_echoes_and_other_switches_go_on(rig, think):
    change, barrier = start_thinking(rig, think, 1, over_budget="wait")
    lines = rig.lines()
    assert all(line.echoes() for line in lines for _ in range(20))
    assert lines[1].transact() == lines[2].transact() == []
    assert not lines[0].answered(barrier) and not rig.has("s1", "172.31.1.0")
    think.unlink()
    lines[0].reply_to(barrier)
    assert lines[0].reply_to(change)[8:12] == struct.pack("!HH", 5, 4)
    rig.check()
    assert not rig.has("s1", "172.31.1.0")


def test_a_change_over_its_budget_is_forwarded_and_verified_afterwards_while_all_else_goes_on(rig, think):
    _, barrier = start_thinking(rig, think, 2)
    lines = rig.lines()
    lines[0].reply_to(barrier)
    assert rig.has("s1", "172.31.2.0")
    with rig.stream() as stream:
        assert all(line.echoes() for line in lines for _ in range(20))
        think.unlink()
        stream.advance()
    rig.check()
    rig.proxy.wait_for(lambda: any(one["invariant"] == "slow" for one in rig.proxy.standing()), "the alarm")
    assert all(line.up for line in lines)
