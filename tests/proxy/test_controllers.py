"""Unmodified controllers through the proxy, with real pings between network namespaces."""

import re
import time

import pytest

from tests.proxy.harness import start_proxy
from tests.support import free_ports, is_listening
from veriproxy.lab.netns import Namespaces
from veriproxy.lab.ovs import find_program
from veriproxy.model.topology import Port
from veriproxy.proxy.settle import LONGEST_WAIT

SETTLE = 0.3
# h1 - a - b - h2, with both invariants on, and any loop refused.
CONFIG = """
switches: {vp-a: 1, vp-b: 2}
links: [[vp-a:2, vp-b:2]]
invariants: [{check: loop, action: block}, {check: blackhole}]
"""
FAUCET_CONFIG = """
vlans:
  office: {vid: 100}
dps:
  a:
    dp_id: 1
    hardware: Open vSwitch
    interfaces: &ports
      1: {native_vlan: office}
      2: {tagged_vlans: [office]}
  b:
    dp_id: 2
    hardware: Open vSwitch
    interfaces: *ports
"""


@pytest.fixture
def hosts(netdev):
    with Namespaces(netdev) as lab:
        netdev.add_bridge("vp-a")
        netdev.add_bridge("vp-b")
        lab.link(Port("vp-a", 2), Port("vp-b", 2))
        yield (
            lab.add_host(Port("vp-a", 1), "10.0.0.1", "02:00:00:00:00:01"),
            lab.add_host(Port("vp-b", 1), "10.0.0.2", "02:00:00:00:00:02"),
        )


def pings_pass_with_no_lasting_alarm(ovs, hosts, controller, port):
    h1, h2 = hosts
    controller.wait_for(lambda: is_listening(port), "the controller to listen", timeout=90)
    proxy = start_proxy(ovs.workspace, port, f"{CONFIG}settle: {SETTLE}\naudit: {{tables: 1}}")
    for bridge in ("vp-a", "vp-b"):
        ovs.set_controller(bridge, proxy.port)

    def learnt():
        return all(host.mac in "".join(ovs.flows(bridge)) for host in hosts for bridge in ("vp-a", "vp-b"))

    proxy.wait_for(lambda: h1.ping(h2) and h2.ping(h1) and learnt(), "pings to pass on learnt rules")
    settled = time.monotonic() + (LONGEST_WAIT + 1) * SETTLE  # whatever is wrong has been reported by then
    proxy.wait_for(lambda: h1.ping(h2) and time.monotonic() > settled, "the proxy to settle")
    proxy.wait_for(lambda: not proxy.standing(), "the alarms of the start to end")
    assert proxy.blocked() == []
    assert proxy.output().count(" connected, with ") == 2
    assert not re.search("is uncertain|internal error|disconnected|FAULT", proxy.output())
    return proxy


@pytest.mark.parametrize("protocol", ["OpenFlow10", "OpenFlow13"])
def test_ovs_testcontroller_learns_through_the_proxy(netdev, hosts, protocol):
    [port] = free_ports(1)
    command = (find_program("ovs-testcontroller"), "-O", protocol, f"ptcp:{port}:127.0.0.1", "-vsyslog:off")
    controller = netdev.workspace.start("controller", *command, env=netdev.env)
    proxy = pings_pass_with_no_lasting_alarm(netdev, hosts, controller, port)

    # This controller leaves its rules when a port goes down, so here the silence ends.
    netdev.ofctl("mod-port", "vp-b", "1", "down")
    alarms = proxy.wait_for(proxy.standing, "a true alarm")
    assert {(alarm["invariant"], alarm["certain"]) for alarm in alarms} == {("blackhole", True)}


def start_faucet(program, workspace, config, port=None):
    """Returns the process and its OpenFlow port."""
    spare, metrics = free_ports(2)
    port = port or spare
    (workspace.path / "faucet.yaml").write_text(config)
    settings = {
        "FAUCET_CONFIG": str(workspace.path / "faucet.yaml"),
        "FAUCET_LOG": "STDOUT",
        "FAUCET_EXCEPTION_LOG": "STDERR",
        "FAUCET_PROMETHEUS_ADDR": "127.0.0.1",
        "FAUCET_PROMETHEUS_PORT": str(metrics),
        "PATH": f"{program.parent}:/usr/bin:/bin",
    }
    listen = ("--ryu-ofp-listen-host=127.0.0.1", f"--ryu-ofp-tcp-listen-port={port}")
    return workspace.start("faucet", program, *listen, env=settings), port


def test_faucet_learns_through_the_proxy(faucet, netdev, hosts):
    controller, port = start_faucet(faucet, netdev.workspace, FAUCET_CONFIG)
    pings_pass_with_no_lasting_alarm(netdev, hosts, controller, port)
    assert "OFPErrorMsg" not in controller.output()


def test_faucets_flood_over_two_parallel_trunks_is_refused(faucet, ovs):
    trunk = "      2: {tagged_vlans: [office]}\n"
    config = FAUCET_CONFIG.replace(trunk, trunk + trunk.replace("2", "3"))
    controller, port = start_faucet(faucet, ovs.workspace, config)
    for bridge in ("vp-a", "vp-b"):
        ovs.add_bridge(bridge, ports=[1, 2, 3])
    controller.wait_for(lambda: is_listening(port), "Faucet to listen", timeout=90)
    proxy = start_proxy(ovs.workspace, port, CONFIG.replace("]]", "], [vp-a:3, vp-b:3]]"))
    for bridge in ("vp-a", "vp-b"):
        ovs.set_controller(bridge, proxy.port)

    refusal, *_ = proxy.wait_for(proxy.blocked, "a refusal")
    assert (refusal["invariant"], refusal["certain"]) == ("loop", True)
    assert {hop["switch"] for hop in refusal["path"]} == {"vp-a", "vp-b"}
    controller.wait_for(lambda: "OFPFMFC_EPERM" in controller.output(), "Faucet to log the error")
