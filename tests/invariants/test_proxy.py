"""Invariants and plugins in the proxy, in front of real Open vSwitch."""

import os
import subprocess
import sys
from contextlib import contextmanager

import pytest

from tests.cli.running import write_files
from tests.invariants.test_commands import FRAGILE
from tests.proxy.harness import Controller, start_proxy
from tests.support import VERIPROXY, wait_for

NETWORK = """
switches: {s1: 1, s2: 2}
links: [[s1:2, s2:2]]
hosts: {guest: s1:1, server: s2:1}
"""
PACKAGE = {
    "pyproject.toml": """
[project]
name = "site-checks"
version = "1"
entry-points."veriproxy.invariants".no_telnet = "site_checks:no_telnet"
""",
    "site_checks.py": """
from veriproxy import Fate, Violation, invariant

@invariant(match="tcp,tp_dst=23", fate=Fate.EXIT)
def no_telnet(graph):
    for path in graph.routes():
        yield Violation("telnet is delivered", path)
""",
}


@contextmanager
def proxied(ovs, config):
    """Yields the proxy and both sessions. The configuration's CONTROLLER is the controller's address."""
    for name in ("s1", "s2"):
        ovs.add_bridge(name, ports=[1])
    ovs.link("s1:2", "s2:2")
    with Controller() as controller:
        config = config.replace("CONTROLLER", f"tcp:127.0.0.1:{controller.port}")
        proxy = start_proxy(ovs.workspace, controller.port, NETWORK + config)
        for name in ("s1", "s2"):
            ovs.set_controller(name, proxy.port)
        sessions = controller.accept_all(2)
        for session in sessions:
            session.wait_until_read()
        yield proxy, *sessions
        assert "internal error" not in proxy.output()


def test_a_path_that_opens_only_through_another_switchs_rewrite_is_blocked_and_is_real(ovs):
    policy = (
        'invariants: [{check: isolation, from: guest, to: server, match: "tcp,tp_dst=22", action: block}]'
    )
    opens = "priority=5,tcp,nw_dst=10.0.0.2,tp_dst=2222,actions=output:1"  # it says nothing of port 22
    with proxied(ovs, policy) as (proxy, s1, s2):
        assert (
            s1.flows("priority=5,tcp,nw_dst=10.9.9.9,tp_dst=22,actions=mod_nw_dst:10.0.0.2,mod_tp_dst:2222,2")
            == []
        )
        assert s2.flows(opens.replace("2222", "80")) == []
        assert len(s2.flows(opens)) == 1
        assert not any("2222" in rule for rule in ovs.flows("s2"))
        [event] = proxy.blocked()
        assert event["packets"] == [{"match": "tcp,nw_dst=10.9.9.9,tp_dst=22", "except": []}]

        [entry] = event["entries"]
        ovs.inject(entry, event["example"])
        wait_for(lambda: ovs.received("s2:2") == 1, "the packet to cross the link")
        assert ovs.sent("s2:1") == 0
        ovs.ofctl("add-flow", "s2", opens)  # past the proxy
        ovs.inject(entry, event["example"])
        wait_for(lambda: ovs.sent("s2:1") == 1, "the packet to reach the server")


@pytest.mark.parametrize("on_error", ["alarm", "block"])
def test_a_plugin_that_raises_leaves_the_proxy_and_the_connection_alive(ovs, on_error):
    (ovs.workspace.path / "checks.py").write_text(FRAGILE)
    with proxied(ovs, f"plugins: [checks.py]\non_error: {on_error}\ninvariants: [fragile]") as (proxy, s1, _):
        assert len(s1.flows("udp,actions=in_port")) == (on_error == "block")
        assert s1.flows("tcp,actions=in_port") == []
        assert len(ovs.flows("s1")) == (1 if on_error == "block" else 2)
        [event] = [event for event in proxy.events() if "Traceback" in event.get("message", "")]
        assert (event["action"], event["certain"]) == (on_error, False)
        assert "ZeroDivisionError: division by zero\n" in proxy.output()


def test_a_controller_is_kept_in_its_slice(ovs):
    policy = 'invariants: [{check: slice, controller: "CONTROLLER", within: udp, action: block}]'
    with proxied(ovs, policy) as (_, s1, _):
        assert len(s1.flows("udp,actions=drop", "tcp,actions=drop")) == 1
        assert [rule.split()[-2] for rule in ovs.flows("s1")] == ["udp"]


def test_a_plugin_installed_with_pip_is_listed_and_blocks_a_rule(ovs, tmp_path, monkeypatch):
    source, target = write_files(tmp_path / "source", PACKAGE), tmp_path / "site"
    subprocess.run(
        [sys.executable, "-m", "pip", "install", "--quiet", "--target", target, source], check=True
    )
    monkeypatch.setenv("PYTHONPATH", str(target), prepend=os.pathsep)
    listed = subprocess.run([*VERIPROXY, "invariants"], capture_output=True, text=True, check=True)
    assert "no_telnet  (from site_checks)" in listed.stdout
    with proxied(ovs, "invariants: [{check: no_telnet, action: block}]") as (proxy, s1, s2):
        assert s1.flows("ip,actions=output:2") == s2.flows("udp,actions=output:1") == []
        assert len(s2.flows("tcp,actions=output:1")) == 1
        assert [event["message"] for event in proxy.blocked()] == ["telnet is delivered"]
        assert len(ovs.flows("s2")) == 1
