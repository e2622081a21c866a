"""A new configuration for a running proxy. The proxy is in this process, and the switches are sockets."""

import asyncio
import io
import json
import re
import threading
from contextlib import ExitStack, closing
from functools import partial

import pytest
import uvloop

from tests.openflow.transcript import add
from tests.proxy.harness import Controller
from tests.proxy.wired import Wired, dial
from tests.support import free_ports, is_listening, wait_for
from veriproxy.formats.config import load_config, with_known_controllers
from veriproxy.proxy.reload import reload
from veriproxy.proxy.server import Proxy
from veriproxy.report.events import Reporter
from veriproxy.verify.verifier import Verifier

PAIR = "switches: {s1: 1, s2: 2}\nlinks: [[s1:2, s2:3], [s2:2, s1:3]]\n"
ALARM, BLOCK = "invariants: [loop]\n", "invariants: [{check: loop, action: block}]\n"


class Rig:
    def __init__(self, folder, stack):
        self.folder, self._stack, self.terminal = folder, stack, io.StringIO()
        self.controller = stack.enter_context(Controller())
        self._loop = stack.enter_context(closing(uvloop.new_event_loop()))
        thread = threading.Thread(target=self._loop.run_forever)
        thread.start()
        stack.callback(thread.join)
        stack.callback(self._loop.call_soon_threadsafe, self._loop.stop)

    def start(self, text):
        """Returns s1 and s2, connected."""
        config = self._load(text)
        reporter = self._stack.enter_context(closing(Reporter(config.events, self.terminal)))
        self.proxy = Proxy(config, Verifier(config.topology, config.policies), reporter)
        self._await(self.proxy.start())
        self._stack.callback(lambda: self._await(self.proxy.stop()))
        self.port = int(re.search(r"listening on tcp:127.0.0.1:(\d+)", self.said)[1])
        return self.connect(1), self.connect(2)

    def connect(self, datapath_id, port=None, controller=None):
        wired = Wired.connect(dial(port or self.port), controller or self.controller, datapath_id)
        return self._stack.enter_context(closing(wired))

    def reload(self, text, channels=""):
        self._await(reload(self.proxy, partial(self._load, text, channels)))
        return self.proxy.last_reload_ok

    @property
    def said(self):
        return self.terminal.getvalue()

    def events(self, name="events.jsonl"):
        """Those about certain violations, and warnings."""
        lines = [json.loads(line) for line in (self.folder / name).read_text().splitlines()]
        vague = {one["id"] for one in lines if one.get("certain") is False}
        return [(one["event"], one.get("kind", one["id"])) for one in lines if one["id"] not in vague]

    def _load(self, text, channels=""):
        first = f"{{listen: 'tcp:127.0.0.1:0', controller: 'tcp:127.0.0.1:{self.controller.port}'}}"
        path = self.folder / "veriproxy.yaml"
        path.write_text(
            f"{text}\nevents: events.jsonl\nhttp: off\nbudget: 60\nchannels: [{first}, {channels}]"
        )
        return with_known_controllers(load_config(path))

    def _await(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(60)


@pytest.fixture
def rig(tmp_path):
    with ExitStack() as stack:
        yield (made := Rig(tmp_path, stack))
    assert "internal error" not in made.said


def loop_is_refused(s1, s2, prefix):
    assert s1.send(add(prefix, 2)) == 0
    return bool(s2.send(add(prefix, 2)))


def test_policies_change_under_the_same_connections_and_a_standing_violation_keeps_its_id(rig):
    switches = rig.start(PAIR + ALARM)
    assert not loop_is_refused(*switches, "10.1.0.0/16")
    [(_, standing)] = rig.events()
    assert rig.reload(PAIR + BLOCK)
    assert rig.events() == [("violation", standing)]
    assert loop_is_refused(*switches, "10.2.0.0/16")
    assert rig.reload(PAIR + "invariants: []")
    assert rig.events()[2:] == [("resolved", standing)]
    assert not loop_is_refused(*switches, "10.3.0.0/16")
    assert "disconnected" not in rig.said


def test_naming_and_linking_connected_switches_finds_the_loop_in_their_rules(rig):
    s1, s2 = rig.start(BLOCK)
    assert not loop_is_refused(s1, s2, "10.1.0.0/16")
    assert rig.reload(PAIR + BLOCK)
    assert re.search(r"ALARM  loop.*\n(  .*\n)*  2\. s[12]  in 3  out 2", rig.said)
    assert sorted(rig.proxy.network.verifier.switches) == sorted(rig.proxy.network.switches) == ["s1", "s2"]
    assert rig.reload(PAIR.replace("s1: 1, s2: 2", "s1: 2, s2: 1") + BLOCK)
    assert loop_is_refused(s1, s2, "10.2.0.0/16")
    assert "BLOCKED  loop  on s1:" in rig.said
    assert "RESOLVED" not in rig.said


def test_a_name_that_moves_to_another_datapath_id_waits_for_that_switch(rig):
    s1, old = rig.start(PAIR + BLOCK)
    assert rig.reload(PAIR.replace("s2: 2", "s2: 5") + BLOCK)
    assert not loop_is_refused(s1, old, "10.1.0.0/16")
    assert loop_is_refused(s1, rig.connect(5), "10.2.0.0/16")
    assert rig.reload(PAIR + BLOCK)
    assert [event for event, _ in rig.events()] == ["violation", "violation"]


def test_a_bad_file_leaves_the_old_one_in_force_and_holds_no_new_port(rig):
    switches, [port] = rig.start(PAIR + BLOCK), free_ports(1)
    (rig.folder / "broken.py").write_text("import no_such_module")
    mistakes = [
        ("links: [", "not valid YAML"),
        ("invariants: [lop]", 'no invariant is named "lop"'),
        ("plugins: [broken.py]", "broken.py:1: ModuleNotFoundError"),
        ("allow: [{switch: 1, common_name: a}]", "no channel listens with ssl:"),
    ]
    for text, cause in mistakes:
        assert not rig.reload(text, f"{{listen: 'tcp:127.0.0.1:{port}', controller: 'tcp:127.0.0.1:1'}}")
        assert re.search(f"the old configuration stays in force: .*{cause}", rig.said)
    assert not rig.reload("", f"{{listen: 'tcp:127.0.0.1:{rig.controller.port}', controller: 'tcp:[::1]:1'}}")
    assert (rig.proxy.failed_reloads, rig.events()) == (5, [("warning", "reload")] * 5)
    assert not is_listening(port)
    assert loop_is_refused(*switches, "10.1.0.0/16")


def test_a_rotated_events_file_is_let_go_even_if_the_configuration_is_bad(rig):
    rig.start(PAIR + BLOCK)
    (rig.folder / "events.jsonl").rename(rig.folder / "rotated")
    assert not rig.reload("nonsense")
    assert (rig.events("rotated"), rig.events()) == ([], [("warning", "reload")])


def test_a_channel_comes_and_goes_with_its_own_connections_only(rig):
    (s1, _), [port] = rig.start(PAIR + BLOCK), free_ports(1)
    with Controller() as second:
        channel = f"{{listen: 'tcp:127.0.0.1:{port}', controller: 'tcp:127.0.0.1:{second.port}'}}"
        assert rig.reload(PAIR + BLOCK, channel)
        s3 = rig.connect(3, port, second)
        assert rig.reload(PAIR + ALARM, channel)
        assert s3.send() == 0
        assert rig.reload(PAIR + BLOCK)
        assert b"" in iter(s3.switch.receive, None)
    assert not is_listening(port)
    assert s1.send() == 0
    assert "0000000000000003 disconnected: its channel is no longer configured" in rig.said


def test_a_switch_that_is_no_longer_allowed_is_disconnected(rig):
    s1, s2 = rig.start(PAIR + BLOCK)
    assert rig.reload(PAIR + BLOCK + "allow: [s1]\nvlan_limit: 2")
    assert b"" in iter(s2.switch.receive, None)
    assert s1.send() == 0
    assert "s2 disconnected: the datapath id 0000000000000002 is not under `allow`" in rig.said
    assert "the new `vlan_limit` takes effect only at a restart" in rig.said


def test_a_slice_knows_its_controller_however_the_channel_spells_it(rig):
    s1, _ = rig.start(PAIR)
    with Controller() as second:
        [port], far = free_ports(1), f"TCP:127.0.0.1:{second.port}"
        channel = f"{{listen: 'tcp:127.0.0.1:{port}', controller: '{far}'}}"
        policy = f"check: slice, controller: '{far}', within: 'ip,nw_dst=192.0.0.0/8', action: block"
        assert rig.reload(f"invariants: [{{{policy}}}]", channel)
        assert (rig.connect(3, port, second).send(add("10.0.0.0/8", 1)), s1.send(add("10.0.0.0/8", 1))) == (
            1,
            0,
        )


def test_observing_ends_with_a_reload(rig):
    switches = rig.start(PAIR + BLOCK + "observe: true")
    assert not loop_is_refused(*switches, "10.1.0.0/16")
    assert "observe  it would have been blocked" in rig.said
    assert rig.reload(PAIR + BLOCK)
    assert loop_is_refused(*switches, "10.2.0.0/16")


def test_past_the_limit_a_connection_is_refused_until_another_ends(rig):
    s1, s2 = rig.start(PAIR + "limits: {connections: 2}")
    with closing(dial(rig.port)) as third:
        assert third.receive() == b""
    assert (rig.proxy.refused_connections, rig.events()) == (1, [("warning", "limit")])
    s2.close()
    wait_for(lambda: len(rig.proxy.listeners._connections) == 1)
    assert rig.connect(3).send() == s1.send() == 0
