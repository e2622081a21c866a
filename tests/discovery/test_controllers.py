"""Unmodified controllers on a ring of three real switches, with no links configured."""

import re
import signal
import sys
import time

import pytest

from tests.discovery.fabric import arp_request
from tests.proxy.harness import start_proxy
from tests.proxy.test_controllers import start_faucet
from tests.support import free_ports, is_listening
from veriproxy.lab.netns import Namespaces
from veriproxy.lab.ovs import find_program
from veriproxy.model.topology import Port
from veriproxy.proxy.settle import LONGEST_WAIT

NAMES = ("vp-a", "vp-b", "vp-c")
CABLES = [(Port(name, 2), Port(NAMES[(index + 1) % 3], 3)) for index, name in enumerate(NAMES)]
LINKS = {(str(one), str(other)) for cable in CABLES for one, other in (cable, cable[::-1])}
SETTLE = 0.2
CONFIG = f"""
switches: {{vp-a: 1, vp-b: 2, vp-c: 3}}
invariants: [{{check: loop, action: block}}, {{check: blackhole}}]
settle: {SETTLE}
"""
STACK = """
vlans:
  office: {vid: 100}
dps:
  a:
    dp_id: 1
    hardware: Open vSwitch
    stack: {priority: 1}
    lldp_beacon: {send_interval: 3}
    interfaces:
      1: {native_vlan: office}
      2: {stack: {dp: b, port: 3}, max_lldp_lost: 2}
      3: {stack: {dp: c, port: 2}}
  b:
    dp_id: 2
    hardware: Open vSwitch
    lldp_beacon: {send_interval: 3}
    interfaces:
      1: {native_vlan: office}
      2: {stack: {dp: c, port: 3}}
      3: {stack: {dp: a, port: 2}, max_lldp_lost: 2}
  c:
    dp_id: 3
    hardware: Open vSwitch
    interfaces:
      1: {native_vlan: office}
      2: {stack: {dp: a, port: 3}}
      3: {stack: {dp: b, port: 2}}
"""
OS_KEN = """
import sys
from os_ken import cfg
from os_ken.base.app_manager import AppManager
import os_ken.topology.switches

listen = ["--ofp-listen-host=127.0.0.1", f"--ofp-tcp-listen-port={sys.argv[1]}"]
cfg.CONF(args=[*listen, "--observe-links"], default_config_files=[])
AppManager.run_apps(["os_ken.topology.switches"])
"""


def proxy_between(ovs, controller, port, more=""):
    controller.wait_for(lambda: is_listening(port), "the controller to listen", timeout=90)
    proxy = start_proxy(ovs.workspace, port, CONFIG + more)
    for name in NAMES:
        ovs.set_controller(name, proxy.port)
    return proxy


def found(proxy):
    return set(re.findall(r"found a link from (\S+) to (\S+)", proxy.output()))


@pytest.fixture
def ring(ovs):
    for name in NAMES:
        ovs.add_bridge(name, ports=[1])
    for cable in CABLES:
        ovs.link(*cable)
    return ovs


@pytest.fixture
def hosts(netdev):
    with Namespaces(netdev) as lab:
        for name in NAMES:
            netdev.add_bridge(name)
        for cable in CABLES:
            lab.link(*cable)
        yield [
            lab.add_host(Port(name, 1), f"10.0.0.{number}", f"02:00:00:00:00:0{number}")
            for number, name in enumerate(NAMES, 1)
        ]


def test_a_faucet_stack_is_found_and_survives_a_reload_a_restart_and_a_link_failure(faucet, netdev, hosts):
    controller, port = start_faucet(faucet, netdev.workspace, STACK)
    proxy = proxy_between(netdev, controller, port)

    def all_is_well(what):
        def pings():
            return all(host.ping(hosts[index - 1]) for index, host in enumerate(hosts))

        proxy.process.wait_for(pings, f"pings to pass after {what}", timeout=90)
        settled = time.monotonic() + (LONGEST_WAIT + 1) * SETTLE  # whatever is wrong is reported by then
        proxy.wait_for(lambda: time.monotonic() > settled and not proxy.standing(), f"no alarm after {what}")
        assert proxy.blocked() == []
        assert "OFPErrorMsg" not in controller.output()

    def stack_is_up():
        controller.wait_for(lambda: controller.output().count("state UP") >= len(LINKS), "the stack")

    proxy.wait_for(lambda: found(proxy) == LINKS, "the links")
    stack_is_up()
    all_is_well("the start")

    changed = STACK.replace("vid: 100", "vid: 200")
    (netdev.workspace.path / "faucet.yaml").write_text(changed)
    controller.popen.send_signal(signal.SIGHUP)
    proxy.wait_for(lambda: all("dl_vlan=200" in "".join(netdev.flows(name)) for name in NAMES), "new rules")
    all_is_well("a reload")

    controller.popen.terminate()
    controller.popen.wait(30)
    controller.log.unlink()
    controller, _ = start_faucet(faucet, netdev.workspace, changed, port)
    stack_is_up()
    all_is_well("a restart")

    netdev.ofctl("mod-port", "vp-a", "2", "down")
    all_is_well("a link failure")
    assert found(proxy) == LINKS
    assert not re.search("lost the link|internal error|storm", proxy.output())


def test_the_links_of_os_kens_topology_app_carry_a_loop_through_reloads_until_discovery_is_off(ring):
    [port] = free_ports(1)
    command = (sys.executable, "-c", OS_KEN, str(port))
    controller = ring.workspace.start("controller", *command, env={"OSKEN_HUB_TYPE": "native"})
    proxy = proxy_between(ring, controller, port, "audit: {tables: 1}")
    proxy.wait_for(lambda: found(proxy) == LINKS, "the links")
    for name in NAMES:
        ring.ofctl("add-flow", name, "priority=1,ip,actions=output:2")

    def loops():
        return [one for one in proxy.standing() if one["invariant"] == "loop" and one["certain"]]

    (loop,) = proxy.wait_for(loops, "the alarm")
    assert loop["message"] == "packets circle out of vp-a:2, vp-b:2, vp-c:2"

    def reload(config):
        done = proxy.output().count("reloaded the configuration")
        (ring.workspace.path / "proxy.yaml").write_text(config)
        proxy.process.popen.send_signal(signal.SIGHUP)
        proxy.wait_for_output("reloaded the configuration", done + 1)
        return [one["id"] for one in loops()]

    renamed = CONFIG.replace("vp-a", "first")
    assert reload(renamed) == [loop["id"]]
    assert reload(renamed + "discover_links: false") == []
    assert found(proxy) == LINKS
    assert "internal error" not in proxy.output()


def test_a_learning_switchs_storm_raises_one_alarm_until_the_ring_is_cut(ring):
    [port] = free_ports(1)
    command = (
        find_program("ovs-testcontroller"),
        "-O",
        "OpenFlow13",
        f"ptcp:{port}:127.0.0.1",
        "-vsyslog:off",
    )
    proxy = proxy_between(ring, ring.workspace.start("controller", *command, env=ring.env), port)
    proxy.wait_for_output(" connected, with ", 3)
    proxy.wait_for(lambda: all(ring.flows(name) for name in NAMES), "the table-miss rules")

    def alarms():
        return [event for event in proxy.events() if event["event"] == "violation" and event["certain"]]

    ring.inject("vp-a:1", arp_request(9))
    (storm,) = proxy.wait_for(alarms, "the alarm")
    assert (storm["invariant"], {hop["switch"] for hop in storm["path"]}) == ("loop", set(NAMES))
    assert "arp_tpa=10.0.0.9" in storm["example"]
    ring.inject("vp-a:1", arp_request(8))
    before = ring.sent("vp-c:1")
    proxy.wait_for(lambda: ring.sent("vp-c:1") > before + 200, "the storm to go on")
    assert storm in proxy.standing()

    ring.vsctl("del-port", "vp-a-2")
    proxy.wait_for(lambda: storm not in proxy.standing(), "the storm's end")
    assert alarms() == [storm]
