"""`run --record`, and that `replay` comes to the proxy's verdicts from it."""

import json
import os
import re
import resource
import signal
from contextlib import closing
from types import SimpleNamespace

import pytest

from tests.cli.running import run, run_json
from tests.proxy.harness import OF10, OF13, Controller, RunningProxy
from tests.support import VERIPROXY, is_running, wait_for
from veriproxy.errors import InputError
from veriproxy.formats.history import Kind
from veriproxy.formats.recording import read_recording
from veriproxy.model.change import parse_change
from veriproxy.model.topology import Topology
from veriproxy.openflow.network import Network
from veriproxy.proxy import recorder as recorder_module
from veriproxy.proxy.recorder import Recorder
from veriproxy.verify.verifier import Verifier

CONFIG = """\
switches: {s1: 1, s2: 2, s3: 3}
links: [[s1:2, s2:3], [s2:2, s3:3], [s3:2, s1:3]]
hosts: {h1: {at: s1:1}, h3: {at: s3:1}}
settle: 0.02
hold_timeout: 0.2
budget: 600
invariants:
  - {check: loop, action: block}
  - {check: blackhole}
  - {name: ssh, check: isolation, from: h1, to: h3, match: "tcp,tp_dst=22,nw_dst=10.0.4.0/24", action: hold}
  - {name: arrives, check: reachability, from: h1, to: h3, match: "ip,nw_dst=10.0.3.0/24", action: block}
"""


def to(net, port):
    return f"priority=10,ip,nw_dst=10.0.{net}.0/24,actions=output:{port}"


def start(ovs, controller):
    folder = ovs.workspace.path
    (folder / "veriproxy.yaml").write_text(CONFIG)
    for number in (1, 2, 3):
        ovs.add_bridge(f"s{number}", ports=[1, 2, 3])
    files = ("-c", folder / "veriproxy.yaml", "--events", folder / "live", "--record", folder / "trace")
    addresses = ("--listen", "tcp:127.0.0.1:0", "--controller", f"tcp:127.0.0.1:{controller.port}")
    process = ovs.workspace.start("proxy", *VERIPROXY, "run", *files, *addresses, "--http", "off")
    found = process.wait_for(lambda: re.search(r"listening on \S+:(\d+),", process.output()), "the proxy")
    for number in (1, 2, 3):
        ovs.set_controller(f"s{number}", int(found[1]))
    sessions = controller.accept_all(3)
    for session in sessions:
        session.wait_until_read()
    return RunningProxy(process, int(found[1]), folder / "live"), *sessions


def verdicts(path):
    events = map(json.loads, path.read_text().splitlines())
    return [event | {"time": None} for event in events if event["event"] in ("violation", "resolved")]


@pytest.mark.parametrize("version", [OF10, OF13])
def test_a_replay_writes_the_events_that_the_proxy_wrote(ovs, version):
    folder = ovs.workspace.path

    def wait_for_alarm(text):
        def alarms():
            return (one for one in proxy.events() if one.get("action") == "alarm" and one["certain"])

        proxy.wait_for(lambda: any(text in one["message"] for one in alarms()), text)

    with Controller(version) as controller:
        proxy, s1, s2, s3 = start(ovs, controller)
        assert s3.flows(to(3, 1), to(4, 1)) == s2.flows(to(3, 2), to(4, 2), to(5, 2)) == []
        assert s1.flows(to(3, 2), to(5, 2), "modify arp,actions=drop") == []
        assert len(s3.flows(to(5, 2), to(5, 2))) == 2  # a loop, and its repeat
        assert len(s1.flows(to(4, 2))) == 1  # held, then refused
        # A delete and its repair pass together, and the bad add between them is picked out.
        assert len(s3.flows("delete ip,nw_dst=10.0.3.0/24", to(5, 2).replace("0/24", "0/25"), to(3, 1))) == 1
        assert s1.flows(to(6, 9)) == []
        wait_for_alarm("no port 9")
        ovs.ofctl("mod-port", "s2", "2", "down")
        wait_for_alarm("s2:2 is down")
        ovs.ofctl("mod-port", "s2", "2", "up")
        ovs.ofctl("add-flow", "s3", to(5, 2))  # behind the proxy's back, and found by a reading
        s3.close()
        s3 = controller.accept()
        wait_for_alarm("packets circle")
        (folder / "veriproxy.yaml").write_text(CONFIG.replace(", [s3:2, s1:3]", ""))
        proxy.process.popen.send_signal(signal.SIGHUP)
        proxy.wait_for(lambda: ".reload" in (folder / "trace").read_text(), "the reload")
        assert s2.flows("delete") == s1.flows(to(7, 8)) == []
        wait_for_alarm("no port 8")
        proxy.process.popen.terminate()
        assert proxy.process.popen.wait(60) == 0

    status, report = run_json("replay", folder / "trace", "--events", folder / "again")
    live = verdicts(folder / "live")
    assert verdicts(folder / "again") == live
    assert {one.get("action") for one in live} == {"block", "alarm", None} and len(live) > 15
    assert (status, report["blocked"], report["recording"]["differing"]) == (1, 4, 0)
    assert any(one["certain"] and "no port 8" in one["message"] for one in report["violations"])
    assert (report["recording"]["cut_off"], report["recording"]["reloads"]) == (False, 1)
    steps = read_recording(folder / "trace").steps
    assert {step.kind for step in steps} == set(Kind) - {Kind.REJECTED}
    assert {step.controller for step in steps if step.kind is Kind.SENT} == {
        f"tcp:127.0.0.1:{controller.port}"
    }
    assert " packed " not in (folder / "trace").read_text()

    other = run("replay", folder / "trace", "--invariant", "blackhole")
    assert "had other findings in the proxy" in other.stderr and "4 blocked" in other.stdout


def test_the_recording_of_a_proxy_that_is_killed_replays_up_to_there(ovs):
    trace = ovs.workspace.path / "trace"
    with Controller() as controller:
        proxy, s1, s2, s3 = start(ovs, controller)
        assert s1.flows(to(5, 2)) == s2.flows(to(5, 2)) == [] != s3.flows(to(5, 2))
        proxy.wait_for(lambda: ".blocked" in trace.read_text(), "the refusal to be recorded")
        pid = proxy.process.popen.pid
        with open(f"/proc/{pid}/task/{pid}/children") as children:
            [scribe] = map(int, children.read().split())
        proxy.process.popen.kill()
    wait_for(lambda: not is_running(scribe), "the writer to end")
    result = run("replay", trace)
    assert "BLOCKED  loop  on s3" in result.stdout and "the recording is cut off" in result.stderr


class Rig:
    """A recorder with no proxy."""

    def __init__(self, path, **options):
        self.said = []
        journal = SimpleNamespace(note=self.said.append, warning=lambda _, text: self.said.append(text))
        topology = Topology({"s1": 1})
        self.network = Network(Verifier(topology), topology, journal)
        self.recorder = Recorder(path, self.network, **options)
        self.close = self.recorder.close
        self.sent = 0

    def send(self, count=1):
        for _ in range(count):
            self.sent += 1
            change = parse_change(f"s1 add priority={self.sent},actions=drop")
            self.recorder.passed("s1", self.network.verifier._network.pack([change]), 1, None)

    def wait_to_hear(self, text):
        wait_for(lambda: any(text in line for line in self.said), text)


def test_a_stalled_writer_never_stops_the_relay_and_what_is_lost_is_counted(tmp_path, monkeypatch):
    monkeypatch.setattr(recorder_module, "BEHIND_BYTES", 50_000)
    with closing(Rig(tmp_path / "r", limit=100_000)) as rig:
        rig.recorder.scribe.send_signal(signal.SIGSTOP)
        try:
            rig.send(4000)
        finally:
            rig.recorder.scribe.send_signal(signal.SIGCONT)
    rig.wait_to_hear("changes are being lost")
    status, report = run_json("replay", tmp_path / "r")
    assert (status, report["updates"] + report["recording"]["lost"]) == (3, 4000) and report["updates"] < 4000
    assert " packed " in (tmp_path / "r").read_text()
    run("replay", tmp_path / "r", "--record", tmp_path / "spelt")
    assert (tmp_path / "spelt").read_text().count("s1 add priority=") == report["updates"]


def test_a_disk_that_fills_up_loses_whole_changes_and_the_file_says_so(tmp_path):
    path = tmp_path / "r"
    with closing(Rig(path)) as rig:
        _, most = resource.prlimit(rig.recorder.scribe.pid, resource.RLIMIT_FSIZE)
        resource.prlimit(rig.recorder.scribe.pid, resource.RLIMIT_FSIZE, (path.stat().st_size + 70, most))
        rig.send(20)
        rig.wait_to_hear("changes are being lost: File too large")
        resource.prlimit(rig.recorder.scribe.pid, resource.RLIMIT_FSIZE, (most, most))
        rig.send(5)
    rig.wait_to_hear("writing again")
    result = run("replay", path)
    history = read_recording(path)
    assert (result.exit_code, len(history) + history.counts["lost"], history.cut_off) == (3, 25, False)
    assert "the recorder lost" in result.stderr


def test_a_recording_that_ends_before_late_changes_are_judged_is_not_called_safe(tmp_path):
    with closing(Rig(tmp_path / "r")) as rig:
        rig.network.switch(1).unverified = 2
        rig.recorder.stop_soon()
    result = run("replay", tmp_path / "r")
    assert result.exit_code == 3 and "changes to s1 that had gone out over the budget" in result.stderr


def test_a_writer_that_dies_is_reported(tmp_path):
    with closing(Rig(tmp_path / "r")) as rig:
        rig.recorder.scribe.kill()
        rig.send(3)
        rig.wait_to_hear("nothing more is recorded")
    assert read_recording(tmp_path / "r").cut_off


def test_nothing_is_written_over(tmp_path):
    path = tmp_path / "r"
    (tmp_path / "r.1").write_text("older still")
    with closing(Rig(path)) as rig:
        rig.send(2)
        with pytest.raises(InputError, match="another proxy is recording in it"):
            Rig(path)
    with closing(Rig(path)) as rig:
        rig.wait_to_hear(f"the earlier one is now {path}.2")
    assert (len(read_recording(tmp_path / "r.2")), len(read_recording(path))) == (2, 0)
    os.mkfifo(tmp_path / "fifo")
    for name, cause in (("r.1", "is not a recording"), ("no/r", "No such file"), ("fifo", "can't write")):
        with pytest.raises(InputError, match=cause):
            Rig(tmp_path / name)
    assert (tmp_path / "r.1").read_text() == "older still"
