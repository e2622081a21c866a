"""The collector in a running proxy, with Open vSwitch's own sFlow."""

import re
import signal
import socket
import struct
import subprocess

from tests.audit.datagrams import counters, datagram, flow
from tests.audit.network import build, connect, running_proxy, send, udp
from tests.proxy.harness import OF13, Controller, message, start_proxy
from tests.support import VERIPROXY, wait_for

COLLECTING = re.compile(r"collecting sFlow on udp:127\.0\.0\.1:(\d+)")


def sample_everything(ovs, port, switches, interfaces):
    """A dummy port has an ifIndex only if it is given one."""
    words = ["--", "--id=@s", "create", "sFlow", f'targets="127.0.0.1:{port}"', "agent=127.0.0.1"]
    words += ["sampling=1", "polling=1"]
    for index, name in enumerate(interfaces, 101):
        words += ["--", "set", "Interface", name.replace(":", "-"), f"options:ifindex={index}"]
    ovs.vsctl(*words, *(word for name in switches for word in ("--", "set", "Bridge", name, "sflow=@s")))


def test_open_vswitch_shows_each_kind_of_fault_and_its_repair_and_nothing_else(ovs):
    hosts, link = ["s1:1", "s1:2", "s1:3", "s2:1"], ("s1:4", "s2:4")
    text = build(ovs, ["s1", "s2"], [link], hosts) + "audit: {tables: off, sflow: '127.0.0.1:0'}"
    ovs.add_bridge("s3", 3, ports=[1, 2])
    ovs.link("s1:5", "s3:5", patch=True)
    ovs.vsctl("add-port", "s1", "t", "--", "set", "Interface", "t", "type=gre", "options:remote_ip=192.0.2.9")
    cases = {  # by the last byte of nw_dst: the rule's actions, and those that it is given by hand
        1: ("4", "2", "suboptimal_routing"),
        2: ("4", "drop", "unexpected_total_drop"),
        3: ("drop", "2", "total_unexpected_forwarding"),
        4: ("2,3", "2", "unexpected_partial_drop"),
        5: ("2", "2,3", "partial_unexpected_forwarding"),
    }
    tunnel = ovs.vsctl("get", "Interface", "t", "ofport").strip()
    sound = ["group:1", "2,group:1", "5", "2,5", tunnel, "flood", "normal", "controller", "ct(table=1)", "9"]
    sound += [
        "local",
        "in_port",
        "push_vlan:0x8100,dec_ttl,4",
        "push_mpls:0x8847,pop_mpls:0x800,goto_table:1",
    ]
    meant = {**{n: case[0] for n, case in cases.items()}, **dict(enumerate(sound, 10))}

    def rules(actions):
        return [f"ip,nw_dst=10.0.0.{n},actions={each}" for n, each in actions.items()]

    with Controller() as controller, running_proxy(ovs.workspace.path, text, controller) as proxy:
        connect(ovs, ["s1", "s2", "s3"], *proxy.ports)
        s1, s2, s3 = controller.accept_all(3)
        assert s1.groups("group_id=1,type=select,bucket=output:2,bucket=output:3") == []
        assert (
            s1.flows(*rules(meant), "table=1,actions=3") + s2.flows("actions=1") + s3.flows("actions=1,2")
            == []
        )
        port = COLLECTING.search("\n".join(proxy.notes))[1]
        sample_everything(ovs, port, ["s1", "s2", "s3"], [*hosts, *link, "s3:1", "s3:2"])

        def traffic_until(condition, what):
            def step():
                send(ovs, "s1:1", *(udp(f"10.0.0.{n}") for n in meant))
                output = struct.pack("!HHIH6x", 0, 16, 3, 0)  # unlike its rule, and as if from port 1
                s1.transact(
                    [
                        message(
                            OF13, 13, 0, struct.pack("!IIH6x", 0xFFFFFFFF, 1, 16) + output + udp("10.1.1.1")
                        )
                    ]
                )
                return condition()

            wait_for(step, what)

        evidence = proxy.proxy.audit.faults.evidence
        traffic_until(lambda: evidence["sflow", "sound"] > 100, "sound samples")
        before = ovs.flows("s1")
        ovs.ofctl("add-flows", "s1", "-", stdin="\n".join(rules({n: case[1] for n, case in cases.items()})))
        traffic_until(lambda: len(proxy.faults) >= len(cases), "the faults")
        ovs.ofctl("add-flows", "s1", "-", stdin="\n".join(rules({n: case[0] for n, case in cases.items()})))
        traffic_until(lambda: not proxy.faults, "their end")
        found = sorted(
            (fault.example.get("nw_dst")[0] & 0xFF, fault.kind, fault.switches) for fault in proxy.raised
        )
        assert found == [(n, case[2], ("s1",)) for n, case in cases.items()]
        assert (sorted(ovs.flows("s1")), evidence["sflow", "malformed"]) == (sorted(before), 0)


def test_a_flood_is_dropped_and_counted_while_changes_go_on(ovs):
    text = build(ovs, ["s1"], hosts=["s1:1"]) + "audit: {sflow: '127.0.0.1:0'}"
    flood = datagram(counters(101, 1, 1), *[flow(101, (1, 256), udp("10.0.0.1"))] * 400)
    with (
        Controller() as controller,
        running_proxy(ovs.workspace.path, text, controller) as proxy,
        socket.socket(type=socket.SOCK_DGRAM) as agent,
    ):
        connect(ovs, ["s1"], *proxy.ports)
        s1, evidence = controller.accept(), proxy.proxy.audit.faults.evidence
        agent.connect(("127.0.0.1", int(COLLECTING.search("\n".join(proxy.notes))[1])))
        agent.send(b"no datagram")
        for _ in range(1000):
            agent.send(flood)
        assert s1.flows("ip,nw_dst=11.0.0.0/8,actions=1") == []
        wait_for(lambda: agent.send(datagram()) and evidence["sflow", "overflow"] > 100, "the count of drops")
        assert evidence["sflow", "malformed"] == 1


def test_a_port_in_use_is_an_error_at_the_start_and_at_a_reload(workspace):
    with socket.socket(type=socket.SOCK_DGRAM) as taken, Controller() as controller:
        taken.bind(("127.0.0.1", 0))
        port = taken.getsockname()[1]
        error = f"can't listen for sFlow on udp:127.0.0.1:{port}: Address already in use"
        proxy = start_proxy(workspace, controller.port, "audit: {sflow: '127.0.0.1:0'}")
        path = workspace.path / "proxy.yaml"
        proxy.wait_for_output("collecting sFlow")
        first = int(COLLECTING.search(proxy.output())[1])
        path.write_text(f"audit: {{sflow: {port}}}")
        command = [*VERIPROXY, "run", "-c", path, "--listen", "tcp:127.0.0.1:0", "--http", "off"]
        done = subprocess.run(
            [*command, "--controller", f"tcp:127.0.0.1:{controller.port}"], capture_output=True, text=True
        )
        assert (done.returncode, error in done.stderr, "Traceback" in done.stderr) == (2, True, False)

        proxy.process.popen.send_signal(signal.SIGHUP)
        proxy.wait_for_output(f"the old configuration stays in force: {error}")
        taken.close()
        proxy.process.popen.send_signal(signal.SIGHUP)
        proxy.wait_for_output(f"collecting sFlow on udp:127.0.0.1:{port}")
        with socket.socket(type=socket.SOCK_DGRAM) as freed:
            freed.bind(("127.0.0.1", first))
