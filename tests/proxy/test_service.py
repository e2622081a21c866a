"""The proxy as an operator's process: its flags, its signals, its output and systemd."""

import json
import os
import signal
import socket
import subprocess
from contextlib import ExitStack, closing

import pytest
from click.testing import CliRunner

from tests.openflow.transcript import add
from tests.proxy.harness import Controller, start_proxy, with_xid
from tests.proxy.test_reload import BLOCK, PAIR, loop_is_refused
from tests.proxy.wired import Wired, dial
from tests.support import VERIPROXY, free_ports, wait_for
from veriproxy.cli import main

CHATTY = """
from veriproxy import rule_invariant

@rule_invariant
def chatty(change, others):
    print("x" * 100_000)
"""
HANGING = """
import pathlib, time
from veriproxy import rule_invariant

@rule_invariant
def hanging(change, others):
    pathlib.Path(__file__).with_name("hung").touch()
    time.sleep(3600)
"""


@pytest.fixture
def stack():
    with ExitStack() as opened:
        yield opened


def test_flags_outlast_a_reload_and_sigterm_ends_it_with_the_counts_while_a_plugin_hangs(workspace, stack):
    controller, path = stack.enter_context(Controller()), workspace.path / "proxy.yaml"
    proxy = start_proxy(workspace, controller.port, PAIR + BLOCK + "budget: 0.05\nover_budget: wait")
    s1, s2 = (stack.enter_context(closing(Wired.connect(dial(proxy.port), controller, n))) for n in (1, 2))
    assert loop_is_refused(s1, s2, "10.1.0.0/16")
    assert s2.send(*(with_xid(add("10.1.0.0/16", 2), xid) for xid in range(100, 109))) == 9
    proxy.wait_for_output("(refused 10 times)")

    path.write_text("")
    proxy.process.popen.send_signal(signal.SIGHUP)
    proxy.wait_for_output("proxy.yaml: it is empty")
    assert s2.send(add("10.1.0.0/16", 2)) == 1
    (workspace.path / "hanging.py").write_text(HANGING)
    path.write_text(PAIR + "events: other.jsonl\nplugins: [hanging.py]\ninvariants: [hanging]\nbudget: 0.05")
    proxy.process.popen.send_signal(signal.SIGHUP)
    proxy.wait_for((workspace.path / "hung").exists, "the plugin to hang")
    assert s1.send(add("10.2.0.0/16", 1)) == 0  # after the budget

    proxy.process.popen.terminate()
    assert b"" in iter(s1.switch.receive, None)
    assert proxy.process.popen.wait(30) == 0
    [refusal], last = proxy.blocked(), [one for one in proxy.events() if one["event"] == "repeated"][-1]
    assert (last["id"], last["count"]) == (refusal["id"], 11)
    assert "Traceback" not in proxy.output()
    assert not (workspace.path / "other.jsonl").exists()


def test_it_observes_and_tells_systemd_while_nothing_reads_its_output(workspace, stack):
    folder, controller, [port] = workspace.path, stack.enter_context(Controller()), free_ports(1)
    manager = stack.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
    manager.bind(str(folder / "notify"))
    manager.settimeout(60)
    (folder / "chatty.py").write_text(CHATTY)
    (folder / "veriproxy.yaml").write_text(
        PAIR
        + "http: off\nbudget: 60\nplugins: [chatty.py]\ninvariants: [chatty, {check: loop, action: hold}]"
    )
    addresses = ("--listen", f"tcp:127.0.0.1:{port}", "--controller", f"tcp:127.0.0.1:{controller.port}")
    process = subprocess.Popen(
        [*VERIPROXY, "run", "--observe", "--events", "events.jsonl", *addresses],
        cwd=folder,
        env={**os.environ, "NOTIFY_SOCKET": str(folder / "notify")},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
    )
    stack.enter_context(process)
    stack.callback(process.kill)
    assert manager.recv(100) == b"READY=1"
    switches = [stack.enter_context(closing(Wired.connect(dial(port), controller, n))) for n in (1, 2)]
    assert not loop_is_refused(*switches, "10.1.0.0/16")
    process.send_signal(signal.SIGHUP)
    assert [manager.recv(100), manager.recv(100)] == [b"RELOADING=1", b"READY=1\nSTATUS="]
    process.stdout.close()
    assert not loop_is_refused(*switches, "10.2.0.0/16")

    def spared():
        events = map(json.loads, (folder / "events.jsonl").read_text().splitlines())
        return [(one["action"], one["would"]) for one in events if "would" in one]

    wait_for(lambda: spared() == [("alarm", "hold")] * 2)
    process.terminate()
    assert (manager.recv(100), process.wait(30)) == (b"STOPPING=1", 0)


@pytest.mark.parametrize(
    ("text", "status", "said"),
    [
        ("events: events.jsonl\n" + PAIR, 0, "veriproxy.yaml is valid"),
        ("links: [[s1:1, s2:1]]", 0, "no datapath id is configured for s1, s2"),
        ("invariants: [{check: path_length, limit: many}]", 2, "veriproxy.yaml:1: invariants[0].limit"),
        ("plugins: [veriproxy.yaml]", 2, "a plugin is a Python file"),
        ("http: 192.0.2.1:80", 2, "needs a token"),
        ("events: absent/events.jsonl", 2, "there is no folder absent"),
        (
            "channels: [{controller: 'ssl:[::1]'}]\nssl: {ca_cert: ca.pem}",
            2,
            "ssl.ca_cert: ca.pem: can't read",
        ),
    ],
)
def test_check_config_binds_and_writes_nothing(tmp_path, monkeypatch, text, status, said):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "veriproxy.yaml").write_text(text)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        listen = f"tcp:127.0.0.1:{taken.getsockname()[1]}"
        result = CliRunner().invoke(main, ["run", "--check-config", "--listen", listen])
    assert (result.exit_code, os.listdir()) == (status, ["veriproxy.yaml"])
    assert said in result.output
