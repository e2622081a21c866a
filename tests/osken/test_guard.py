"""A real os-ken app verifies its own changes to two real switches, which two links join in a ring."""

import json
import sys
from multiprocessing.connection import Client
from pathlib import Path

import pytest

from tests.proxy.harness import OF10, OF13, OF14, encode, encode_flows, message, xid_of
from tests.support import free_ports, is_listening

CONFIG = """
switches: {s1: 1, s2: 2}
links: [[s1:2, s2:3], [s2:2, s1:3]]
events: events.jsonl
settle: 0.05
"""
LOOP = "invariants: [{check: loop, action: block}]"
FORWARD = "priority=10,ip actions=output:2"


class App:
    """Calling it evaluates an expression in app.py. An exception comes back as text."""

    def __init__(self, ovs, invariants, version, raises):
        self._ovs = ovs
        [self._port] = free_ports(1)
        (ovs.workspace.path / "veriproxy.yaml").write_text(CONFIG + invariants)
        command = (sys.executable, Path(__file__).with_name("app.py"), self._port, version, raises)
        self.process = ovs.workspace.start("app", *map(str, command), env={"OSKEN_HUB_TYPE": "native"})
        self.process.wait_for(lambda: is_listening(self._port), "the app to listen", 120)
        self.orders = Client(str(ovs.workspace.path / "orders"))

    def __call__(self, code):
        self.orders.send(code)
        assert self.orders.poll(60), f"{code} hangs:\n{self.process.output()}"
        return self.orders.recv()

    def until(self, code, expected=True):
        self.process.wait_for(lambda: self(code) == expected, f"{code} to be {expected}")

    def connect(self, *numbers):
        for number in numbers:
            self._ovs.set_controller(f"s{number}", self._port)
        for number in numbers:
            self.until(f"{number} in switches and 's{number} connected' in open('app.log').read()")

    def flows(self, number):
        """What the switch has, once it has had all that was sent."""
        count = self("heard.count('OFPBarrierReply')")
        self(f"switches[{number}].send_barrier()")
        self.until("heard.count('OFPBarrierReply')", count + 1)
        return [flow.removeprefix("reset_counts ") for flow in self._ovs.flows(f"s{number}")]


@pytest.fixture
def start(ovs):
    for name in ("s1", "s2"):
        ovs.add_bridge(name, ports=[1, 2, 3])
    apps = []

    def started(invariants=LOOP, version=OF13, raises=True):
        apps.append(App(ovs, invariants, version, raises))
        return apps[-1]

    yield started
    for app in apps:
        assert "Traceback" not in app.process.output()
        app.orders.close()


@pytest.mark.parametrize(("version", "miss"), [(OF10, "controller"), (OF13, "drop")], ids=["1.0", "1.3"])
def test_a_loop_through_a_rule_that_was_already_there_raises_and_is_not_sent(ovs, start, version, miss):
    app = start(version=version)
    app.connect(1)
    assert app("send(rule(1, 2))") is True
    assert app("fates('s1:1')") == ["unknown?"]  # s2 hasn't connected
    assert app("fates('s1:1', 'arp')") == [miss]
    app.connect(2)

    # The switch keeps its rules over a new connection, and this one was never sent by the app.
    app("send(rule(1, 2, delete=True))")
    assert app.flows(1) == []
    ovs.ofctl("add-flow", "s1", FORWARD)
    app("switches.pop(1).close()")
    app.until("1 in switches and rules('s1')", [FORWARD])

    refusal = app("send(rule(2, 2))")
    assert refusal.startswith(f"Refused: BLOCKED  loop  on s2: add {FORWARD}")
    assert app.flows(2) == app("rules('s2')") == app("errors") == []
    assert app("send(rule(2, 1))") is True
    assert app.flows(2) == ["priority=10,ip actions=output:1"]
    assert app("fates('s1:1')") == ["exit"]
    assert sorted(app("heard")) == ["OFPBarrierReply"] * 3 + ["OFPSwitchFeatures"] * 3  # its own, no more
    events = map(json.loads, (ovs.workspace.path / "events.jsonl").read_text().splitlines())
    assert [event["switch"] for event in events if event.get("action") == "block"] == ["s2"]


def test_an_app_that_chooses_reports_gets_an_openflow_error_and_the_verdict(start):
    app = start(raises=False)
    app.connect(1, 2)
    app("send(rule(1, 2))")
    sent, xid = app("(lambda message: (send(message), message.xid))(rule(2, 2))")
    assert sent is False
    app.until("errors", [(xid, 5, 4)])
    app.until("found()", ["loop"])
    assert app(f"switches[2].send({encode_flows(OF13, FORWARD)[0]!r})") is False  # encoded by the app itself
    assert app(r"switches[2].send(b'\4\16\0\70')").startswith("MalformedFrame: only whole")
    assert app.flows(2) == []
    assert "already installed" in app("osken.install('veriproxy.yaml')")


def test_changes_that_are_sent_together_are_judged_together_but_a_wipe_always_passes(start):
    app = start("invariants: [{check: blackhole, action: block}]")
    app.connect(1, 2)
    assert app("send(rule(1, 2))").startswith("Refused")
    assert app("guard.send(rule(1, 2), rule(2, 9))").startswith("Refused")
    assert app.flows(1) == app.flows(2) == []
    assert app("guard.send(rule(1, 2), rule(2, 1))") is True
    assert app("send(rule(2, 1, delete=True))").startswith("Refused")
    assert app("guard.send(rule(2, 1, delete=True), rule(2, 0xfffffffd, 11))") is True
    assert app.flows(2) == ["priority=11,ip actions=CONTROLLER:65509"]
    assert app(f"switches[2].send({encode(OF13, 'del-flows')[0]!r})") is True
    assert app.flows(2) == []


def test_the_model_follows_ports_rejections_bundles_and_disconnections(ovs, start):
    app = start("invariants: [blackhole]", OF14)
    app.connect(1, 2)
    app("guard.send(rule(2, 1), rule(1, 2))")
    ovs.set_link_state("s2:1", up=False)
    app.until("set(found())", {"blackhole"})
    ovs.set_link_state("s2:1", up=True)
    app.until("set(found('resolved'))", {"blackhole"})

    assert app("send(rule(1, 1, table=254))") is True  # Open vSwitch keeps that table to itself
    app.until("len(errors)", 1)
    app.until("rules('s1')", [FORWARD])

    parser = "switches[1].ofproto_parser"
    app(f"send({parser}.OFPBundleAddMsg(switches[1], 1, 0, rule(1, 3, 20), []))")
    app(f"send({parser}.OFPBundleCtrlMsg(switches[1], 1, 4, 0, []))")
    app.until("rules('s1')", ["priority=20,ip actions=output:3", FORWARD])
    app.until("fates('s1:1')", ["exit"])

    ovs.vsctl("del-controller", "s2")
    app.until("fates('s1:1')[0].endswith('?')")
    assert app("send(rule(2, 1))") is False


def test_a_change_waits_for_a_reading_even_while_the_apps_queue_is_full(start):
    app = start()
    app.connect(1, 2)
    app("send(rule(1, 2))")
    # In one handler: 300 replies fill its queue, and the bundle starts a reading that the rule must wait for.
    barriers = "[switches[2].send_barrier() for _ in range(300)]"
    bundle = b"".join(encode_bundle(FORWARD.replace("10", "5").replace(":2", ":1")))
    answer = app(f"({barriers}, switches[2].send({bundle!r}), send(rule(2, 2)))")
    assert answer.startswith("Refused: BLOCKED  loop")
    assert app("rules('s2')") == ["priority=5,ip actions=output:1"]
    app.until("heard.count('OFPBarrierReply')", 300)
    assert "didn't list its tables" not in app.process.output()


def test_changes_from_racing_threads_reach_the_switch_in_the_order_they_were_judged(start):
    app = start()
    app.connect(1)
    assert app("race([1, 2, 3], 300)") is True
    flows = app.flows(1)
    assert len(flows) == 300
    assert sorted(flows) == sorted(app("rules('s1')"))


def encode_bundle(flow):
    """OpenFlow 1.3's extension: one rule, and the commit."""
    [added] = encode_flows(OF13, flow)
    bodies = [(2301).to_bytes(4) + bytes(8) + added, (2300).to_bytes(4) + bytes(4) + b"\0\4\0\0"]
    return [message(OF13, 4, xid_of(added), b"ONF\0" + body) for body in bodies]
