"""`action: hold` between real Open vSwitch bridges and a scripted controller."""

from contextlib import contextmanager

from tests.proxy.harness import (
    ECHO_REPLY,
    ECHO_REQUEST,
    OF10,
    OF13,
    barrier_type,
    encode_flows,
    message,
    xid_of,
)
from tests.proxy.test_ring import NAMES, bridges, eperm, ring, table, versions  # noqa: F401

HOLD_LOOPS = "invariants: [{check: loop, action: hold}]\n"
TO = "priority=10,ip,nw_dst=10.0.3.0/24,actions="
EXIT, ONWARD = TO + "output:1", TO + "output:2"


def answers_echoes(session):
    """A round trip to the switch, which also shows that the proxy has taken in what was sent before."""
    xid = session.next_xid()
    session.send(message(session.version, ECHO_REQUEST, xid, b"still there?"))
    return session.expect(ECHO_REPLY, xid)[8:] == b"still there?"


@contextmanager
def installations(ovs):
    """Yields a list that then has the log's lines for the FlowMods that the bridges took in, in order."""
    order = []
    start = len(ovs._switch.output())
    ovs.appctl("vlog/disable-rate-limit", "vconn")
    ovs.appctl("vlog/set", "vconn:console:dbg")
    yield order
    lines = ovs._switch.output()[start:].splitlines()
    order += [line for line in lines if "received: OFPT_FLOW_MOD" in line]


@versions(OF10, OF13)
def test_a_reroute_that_loops_in_the_order_sent_reaches_the_switches_in_a_safe_order(bridges, version):  # noqa: F811
    # The way out moves from s3 to s2, and the controller starts with the wrong end.
    with ring(bridges, version, HOLD_LOOPS + "hold_timeout: 60\n") as (proxy, s1, s2, s3):
        assert s1.flows(ONWARD) == s2.flows(ONWARD) == s3.flows(EXIT) == []
        s3.send(*encode_flows(version, "cookie=3," + ONWARD))
        assert answers_echoes(s3)
        assert table(bridges, "s3") == [EXIT]

        with installations(bridges) as order:
            assert s2.flows("cookie=2," + EXIT) == []
            assert s3.transact() == []
        assert ["cookie:0x2" in line for line in order] == [True, False]
        assert [table(bridges, name) for name in NAMES] == [
            [ONWARD],
            ["cookie=0x2, " + EXIT],
            ["cookie=0x3, " + ONWARD],
        ]
        assert proxy.events() == []
        assert "then passed on s3: add" in proxy.output()
        for session in (s1, s2, s3):
            assert [frame for frame in session.seen if frame[1] == 1 or xid_of(frame) > 0xFFFF] == []


@versions(OF10, OF13)
def test_a_real_loop_is_blocked_after_the_time_out_and_echoes_are_answered_meanwhile(bridges, version):  # noqa: F811
    with ring(bridges, version, HOLD_LOOPS) as (proxy, s1, s2, s3):
        assert s1.flows(ONWARD) == s2.flows(ONWARD) == []
        *setup, bad, good = encode_flows(version, ONWARD, "arp,actions=output:1")
        start, echo = len(s3.seen), message(version, ECHO_REQUEST, 77)

        assert s3.transact([*setup, bad, good, echo]) == [eperm(version, bad)]

        assert [frame[1] for frame in s3.seen[start:]] == [ECHO_REPLY, 1, barrier_type(version) + 1]
        assert table(bridges, "s3") == ["arp,actions=output:1"]
        [event] = proxy.events()
        assert (event["action"], event["switch"]) == ("block", "s3")
        assert event["packets"] == [{"match": "ip,nw_dst=10.0.3.0/24", "except": []}]
        assert "BLOCKED  loop" in proxy.output()
