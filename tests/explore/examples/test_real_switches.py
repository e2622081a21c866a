"""The example apps, unmodified, under os-ken and on Open vSwitch."""

import sys

import dpkt

from bench.explore_bugs import BUGS, EXAMPLES
from tests.support import wait_for
from veriproxy.explore import explore
from veriproxy.explore.world import Looped, Sent
from veriproxy.formats.config import load_config
from veriproxy.lab.waiting import free_ports, is_listening
from veriproxy.model.topology import Port

# The apps' period is shortened, so that no test waits ten seconds for a timer.
CONTROLLER = """
import sys
from os_ken import cfg
from os_ken.base.app_manager import AppManager
import os_ken.topology.switches

port, folder, app, *options = sys.argv[1:]
sys.path.insert(0, folder)
__import__(app)
for name in {"wildcards", "repaired"} & sys.modules.keys():
    sys.modules[name].PERIOD = 0.1
options += ["--ofp-listen-host=127.0.0.1", f"--ofp-tcp-listen-port={port}"]
cfg.CONF(args=options, default_config_files=[])
AppManager.run_apps([app])
"""


def deploy(ovs, app, config, *options):
    """Builds the configuration's network, and returns once each switch has its table-miss rule."""
    topology, port = load_config(config).topology, free_ports(1)[0]
    command = (sys.executable, "-B", "-c", CONTROLLER, str(port), app.parent, app.stem, *options)
    controller = ovs.workspace.start("controller", *command, env={"OSKEN_HUB_TYPE": "native"})
    for name, datapath_id in topology.switches.items():
        ovs.add_bridge(name, datapath_id)
    for link in topology.links:
        if link.source < link.target:
            ovs.link(link.source, link.target)
    for host in topology.hosts:
        ovs.add_port(host.at.switch, host.at.number, capture=True)
    controller.wait_for(lambda: is_listening(port), "the controller to listen", timeout=90)
    for name in topology.switches:
        ovs.set_controller(name, port)
    for name in topology.switches:
        wait_for(lambda name=name: any(rule.startswith("priority=0") for rule in ovs.flows(name)))
    return controller


def ip_packets(ovs, port):
    frames = map(dpkt.ethernet.Ethernet, ovs.captured(port))
    return [frame.data for frame in frames if isinstance(frame.data, dpkt.ip.IP)]


def test_the_predicted_loop_happens(ovs):
    files = BUGS["III"].files
    [finding] = explore(*files, properties=["loop"], until="first").violations
    events = [event for step in finding.steps for event in step.events]
    [looped] = [event for event in events if isinstance(event, Looped)]
    deploy(ovs, *files)
    [sent] = [event for event in events if isinstance(event, Sent)]
    ovs.inject(sent.port, sent.packet.frame)
    for hop in looped.packet.hops[
        1:
    ]:  # one frame went in, and each port of the cycle sees it again and again
        assert wait_for(lambda hop=hop: ovs.received(Port(hop.switch, hop.port)) >= 10)
    assert set(ovs.captured("s1:1") + ovs.captured("s2:1")) == {sent.packet.frame}


def test_the_repaired_switch_sets_up_both_directions(ovs):
    folder = EXAMPLES / "learning_switch"
    deploy(ovs, folder / "repaired.py", folder / "line.yaml", "--observe-links")
    one, two = "00:00:00:00:00:01", "00:00:00:00:00:02"

    def talk():  # until the topology service has found the link
        ovs.inject("s1:1", f"udp,dl_src={one},dl_dst={two}")
        ovs.inject("s2:1", f"udp,dl_src={two},dl_dst={one}")
        return all(sum("dl_src" in rule for rule in ovs.flows(name)) == 2 for name in ("s1", "s2"))

    assert wait_for(talk)
    assert wait_for(lambda: ip_packets(ovs, "s1:1") and ip_packets(ovs, "s2:1"))


def test_the_repaired_balancer_gives_a_connection_to_a_replica(ovs):
    folder = EXAMPLES / "load_balancer"
    deploy(ovs, folder / "repaired.py", folder / "connection.yaml")
    wait_for(lambda: any("128.0.0.0/1" in rule for rule in ovs.flows("s1")))
    ovs.inject("s1:1", "tcp,nw_src=200.0.0.1,nw_dst=10.0.0.100,tp_src=4000,tp_dst=80,tcp_flags=syn")
    [segment] = wait_for(lambda: ip_packets(ovs, "s1:3"))
    assert (segment.dst, segment.data.sport) == (bytes([10, 0, 0, 3]), 4000)


def test_repaired_traffic_engineering_keeps_a_light_load_off_the_third_switch(ovs):
    folder = EXAMPLES / "traffic_engineering"
    controller = deploy(ovs, folder / "repaired.py", folder / "triangle.yaml")
    ovs.inject("s1:1", "udp,nw_src=10.0.0.1,nw_dst=10.0.0.3")
    assert len(wait_for(lambda: ip_packets(ovs, "s2:4"))) == 1
    assert ovs.received("s3:1") == 0
    assert "Traceback" not in controller.output()
