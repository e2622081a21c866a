"""Faults under a stream of changes. After each, `rig.check` compares the model with the switches' dumps, and
what each side received with what the other sent. The tests share one network, as an operator's faults do.
Those that end connections are kept apart, since Open vSwitch waits ever longer to retry if they come close.
"""

import signal
import struct
import time

import pytest

from tests.proxy.faults.peers import in_background, numbered
from tests.proxy.faults.rig import IDS, flows, running_rig
from tests.proxy.harness import ERROR, Error, message

FLOW_REMOVED, PACKET_OUT, MULTIPART_REQUEST = 11, 13, 18
TABLE_FULL = {"s1": (5, 1), "s2": (3, 0)}
REFUSED = {(5, 4), (3, 2), (6, 14)}
FLOOD = 64_000_000  # bytes that are offered to a reader that has stalled
ROOM = 24  # megabytes by which the proxy may grow meanwhile


@pytest.fixture(scope="module")
def rig(ovs_installed):
    with running_rig() as running:
        yield running


def errors(line):
    return [Error.parse(frame) for frame in line.received[:] if frame[1] == ERROR]


def route(subnet, port):
    """Outside the stream's addresses."""
    return f"priority=10,ip,nw_dst=172.16.{subnet}.0/24,actions=output:{port}"


@pytest.mark.parametrize("groups", [False, True], ids=["routes", "groups too"])
def test_with_no_fault_the_changes_that_are_not_refused_arrive(rig, groups):
    lines = rig.lines()
    with rig.stream(groups=groups) as stream:
        stream.advance(batches=40)
    rig.check()
    kinds = {(error.type, error.code) for line in lines for error in errors(line)}
    assert kinds & REFUSED
    assert not groups or kinds - REFUSED, "the switches were to reject some"
    assert all(line.up for line in lines)
    assert all(len(rig.dump(name)) > 10 for name in IDS)


def test_a_killed_proxy_restarts_with_no_stored_state_and_knows_what_was_done_meanwhile(rig):
    assert rig.send("s1", route(1, 2)) == []
    with rig.stream() as stream:
        rig.kill_proxy()
        rig.ovs["s2"].ofctl("add-flow", "s2", route(1, 2))
        rig.start_proxy()
        stream.advance()
    rig.check()
    assert len(rig.send("s3", route(1, 2))) == 1


def test_a_killed_switch_keeps_its_rules_as_uncertain_until_it_returns_empty_and_the_others_go_on(rig):
    ovs, others = rig.ovs["s3"], rig.lines()[:2]
    assert rig.send("s3", route(2, 1)) == []
    with rig.stream(groups=True) as stream:
        ovs._switch.popen.kill()
        ovs._switch.popen.wait()
        rig.proxy.wait_for(lambda: rig.model()["s3"]["uncertain"], "s3 to become uncertain")
        assert "172.16.2.0" in str(rig.model()["s3"]["rules"])
        stream.advance("s1", "s2")
        ovs._start_switch()
        stream.advance()
    rig.check()
    assert not rig.has("s3", "172.16.2.0")
    assert all(line.up for line in others)


def standstill(record):
    """Waits until a list of messages has stopped growing, and returns their bytes."""
    count = None
    while count != (count := len(record)):
        time.sleep(0.5)
    return sum(map(len, record[:]))


def test_a_stalled_switch_stops_its_controller_and_loses_nothing(rig):
    lines, daemon = rig.lines(), rig.ovs["s3"]._switch.popen
    line = lines[2]
    match = struct.pack("!IIH6x", 0xFFFFFFFF, 1, 0)  # no buffer, from port 1, and no actions
    dropped = message(line.version, PACKET_OUT, 0, match + bytes(32_000))

    def flood():
        for _ in range(FLOOD // len(dropped)):
            line.send(numbered(dropped))

    with rig.stream() as stream:
        before, sent = rig.megabytes(), sum(map(len, line.sent[:]))
        daemon.send_signal(signal.SIGSTOP)
        try:
            flooding = in_background(flood)
            assert standstill(line.sent) - sent < FLOOD * 3 // 4
            stream.advance("s1", "s2")
            assert rig.megabytes() - before < ROOM
        finally:
            daemon.send_signal(signal.SIGCONT)
        flooding.join()
        stream.advance()
    rig.check()
    assert all(line.up for line in lines)


def test_a_stalled_controller_stops_its_switch_and_loses_nothing(rig):
    lines = rig.lines()
    line, said = lines[2], rig.passage(lines[2]).from_switch
    # A listing of table 9 is the flood: 50 rules of 8 kB.
    assert rig.send("s3", *(f"table=9,priority={n},actions=note:{'00' * 8000}" for n in range(50))) == []
    request = struct.pack("!H6xB3xII20xHH4x", 1, 9, 0xFFFFFFFF, 0xFFFFFFFF, 1, 4)  # any port, group and match
    listing = message(line.version, MULTIPART_REQUEST, 0, request)
    with rig.stream() as stream:
        before, sent = rig.megabytes(), sum(map(len, said[:]))
        line.reading.clear()
        try:
            line.send(*(numbered(listing) for _ in range(FLOOD // 400_000)))
            assert standstill(said) - sent < FLOOD * 3 // 4
            stream.advance("s1", "s2")
            assert rig.megabytes() - before < ROOM
        finally:
            line.reading.set()
        stream.advance()
    assert rig.send("s3", "delete table=9") == []
    rig.check()
    assert sum(map(len, said)) - sent > FLOOD
    assert all(line.up for line in lines)


@pytest.mark.parametrize("name", TABLE_FULL)
def test_what_a_full_table_rejects_is_undone_whatever_follows_it(rig, name):
    ovs, lines = rig.ovs[name], rig.lines()
    line = rig.line(name)
    assert rig.send(name, "delete ip,nw_dst=10.0.0.0/16", route(3, 1)) == []
    limit = ("--id=@t", "create", "Flow_Table", "flow_limit=12", "overflow_policy=refuse")
    ovs.vsctl("--", *limit, "--", "set", "Bridge", name, "flow_tables:0=@t")
    try:
        with rig.stream() as stream:
            stream.advance(batches=30)
        rig.check()
        assert sum((error.type, error.code) == TABLE_FULL[name] for error in errors(line)) > 10

        # One xid for a whole batch, in which a delete makes room for just one more.
        batch = flows(name, *(route(n, 1) for n in range(100, 115)), "delete ip,nw_dst=172.16.3.0/24")
        batch += flows(name, route(115, 1), route(116, 1))
        assert len(line.transact(*(frame[:4] + batch[0][4:8] + frame[8:] for frame in batch))) >= 4
        rig.check()
        assert rig.has(name, "172.16.115.0") and not rig.has(name, "172.16.116.0")
    finally:
        ovs.vsctl("clear", "Bridge", name, "flow_tables")
    assert all(line.up for line in lines)


def test_a_controller_dies_in_the_middle_of_a_message_and_comes_back(rig):
    with rig.stream() as stream:
        rig.drivers[0].crash()
        rig.proxy.wait_for_output("can't reach the controller")
        rig.proxy.wait_for(lambda: all(one["uncertain"] for one in rig.model().values()), "doubt of them all")
        assert all(one["rules"] for one in rig.model().values())
        rig.restart_controller()
        stream.advance()
    rig.check()


def test_rules_expire_by_either_timeout_with_or_without_a_flow_removed_message(rig):
    lines = rig.lines()
    kinds = [f"{flag}{kind}_timeout=1," for kind in ("hard", "idle") for flag in ("", "send_flow_rem,")]
    lasting = ["hard_timeout=600," + route(30, 1), "idle_timeout=600," + route(31, 1)]
    with rig.stream() as stream:
        for name in IDS:
            assert rig.send(name, *(kind + route(20 + n, 1) for n, kind in enumerate(kinds)), *lasting) == []
        rig.proxy.wait_for(lambda: not any(rig.has(name, "_timeout=1,") for name in IDS), "rules to expire")
        stream.advance()
    rig.check()
    assert all(rig.has(name, f"{kind}_timeout=600") for name in IDS for kind in ("hard", "idle"))
    assert [sum(frame[1] == FLOW_REMOVED for frame in line.received) for line in lines] == [2, 2, 2]
    assert all(line.up for line in lines)


@pytest.mark.parametrize("kind", ["hard", "idle"])
def test_a_rule_that_expires_in_silence_leaves_the_model_of_a_quiet_switch(rig, kind):
    assert rig.send("s1", f"{kind}_timeout=1," + route(40, 1)) == []
    rig.proxy.wait_for(lambda: not rig.has("s1", "172.16.40.0"), "the rule to expire")
    rig.check()


def test_a_rule_in_use_outlives_its_idle_timeout_and_is_the_reason_for_a_block_only_while_it_does(rig):
    ovs = rig.ovs["s1"]
    assert rig.send("s2", route(41, 2)) == rig.send("s1", "idle_timeout=2," + route(41, 2)) == []
    end = time.monotonic() + 3
    while time.monotonic() < end:
        ovs.inject("s1:1", "udp,nw_dst=172.16.41.1")
        time.sleep(0.2)
    refused = rig.send("s3", route(41, 2))
    assert refused or not rig.has("s1", "172.16.41.0")  # on a busy machine the packets can come too late
    rig.proxy.wait_for(lambda: not rig.has("s1", "172.16.41.0"), "the rule to expire")
    assert rig.send("s3", route(41, 2)) == []
    rig.check()


def test_rules_and_groups_that_are_changed_by_hand_are_found_by_the_next_reading_and_verified(rig):
    rig.start_proxy(audit={"tables": 0.3})
    lines = rig.lines()
    assert rig.send("s1", route(50, 2), route(51, 1)) == rig.send("s2", route(50, 2)) == []
    with rig.stream() as stream:
        rig.ovs["s1"].ofctl("del-flows", "s1", "ip,nw_dst=172.16.51.0/24")
        rig.ovs["s3"].ofctl("add-group", "s3", "group_id=50,type=all,bucket=output:2")
        rig.ovs["s3"].ofctl("add-flow", "s3", route(50, 2).replace("output:2", "group:50"))

        def loops():
            return [one for one in rig.proxy.standing() if one["invariant"] == "loop" and one["certain"]]

        rig.proxy.wait_for(lambda: "172.16.50.0/24" in str(loops()), "an alarm for the loop")
        stream.advance(batches=40)
    rig.check()
    assert all(line.up for line in lines)
