"""The private Open vSwitch really forwards, and leaves nothing behind."""

import os
import socket
from pathlib import Path

import pytest

from tests.support import unavailable, wait_for
from veriproxy.lab import ovs as ovs_module
from veriproxy.lab.errors import LabError, MissingProgram
from veriproxy.lab.ovs import OpenVSwitch, find_program


@pytest.mark.parametrize(("patch", "exit_port", "other_port"), [(False, 1, 3), (True, 3, 1)])
def test_a_socket_link_carries_only_the_frame_and_a_patch_the_mark_too(ovs, patch, exit_port, other_port):
    ovs.add_bridge("s1", ports=[1])
    ovs.add_bridge("s2", ports=[1, 3])
    ovs.link("s1:2", "s2:2", patch=patch)
    ovs.ofctl("add-flow", "s1", "actions=set_field:7->pkt_mark,output:2")
    ovs.ofctl("add-flows", "s2", "-", stdin="pkt_mark=0,actions=output:1\npkt_mark=7,actions=output:3")
    ovs.inject("s1:1", "udp,nw_dst=10.0.0.2")
    assert wait_for(lambda: ovs.sent(f"s2:{exit_port}")) == 1
    assert ovs.sent(f"s2:{other_port}") == 0


def test_a_capture_has_the_frames_as_rewritten(ovs):
    ovs.add_bridge("s1", ports=[1])
    ovs.add_port("s1", 2, capture=True)
    ovs.ofctl("add-flow", "s1", "actions=mod_dl_dst:02:02:02:02:02:02,output:2")
    frame = bytes(12) + b"\x88\xb5" + bytes(range(50))
    ovs.inject("s1:1", frame)
    ovs.inject("s1:1", "udp,nw_dst=10.9.8.7")
    wait_for(lambda: len(ovs.captured("s1:2")) == 2)
    first, second = ovs.captured("s1:2")
    assert first == b"\x02" * 6 + frame[6:]
    assert second[30:34] == bytes([10, 9, 8, 7])


def test_a_bridge_has_its_id_and_version_and_no_rules(ovs):
    ovs.add_bridge("s1", 0xABC, protocols="OpenFlow10")
    assert "OFPT_FEATURES_REPLY (xid=0x2): dpid:0000000000000abc" in ovs.ofctl("show", "s1")
    assert ovs.flows("s1") == []


def test_a_port_goes_down(ovs):
    ovs.add_bridge("s1", ports=[1])
    ovs.set_link_state("s1:1", up=False)
    assert wait_for(lambda: "LINK_DOWN" in ovs.ofctl("dump-ports-desc", "s1", "1"))


def test_a_bridge_connects_to_its_controller(ovs):
    with socket.create_server(("127.0.0.1", 0)) as server:
        ovs.add_bridge("s1", protocols="OpenFlow13")
        ovs.set_controller("s1", server.getsockname()[1])
        with server.accept()[0] as connection:
            assert connection.recv(2) == b"\x04\x00"  # HELLO


def test_appctl_reads_a_long_reply_and_goes_on_after_a_refusal(ovs):
    ovs.add_bridge("s1")
    ovs.ofctl("--bundle", "add-flows", "s1", "-", stdin="".join(f"reg0={n},actions=\n" for n in range(6000)))
    with pytest.raises(LabError, match="nowhere"):
        ovs.appctl("ofproto/trace", "nowhere", "ip")
    assert "reg0=0x176f," in ovs.appctl("bridge/dump-flows", "s1")


def test_a_port_that_the_switch_cannot_make_is_an_error(ovs):
    ovs.add_bridge("s1")
    with pytest.raises(LabError, match="no-such-veth"):
        ovs.add_port("s1", 1, "no-such-veth")


def test_the_daemons_are_found_off_the_path(ovs_installed, monkeypatch):
    monkeypatch.setenv("PATH", "/usr/local/bin:/usr/bin:/bin")
    assert Path(find_program("ovs-vswitchd")).exists()


def test_a_missing_program_says_what_to_install(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(ovs_module, "_DAEMON_FOLDERS", ())
    with pytest.raises(MissingProgram, match="apt-get install openvswitch-switch"):
        OpenVSwitch()


def test_the_netdev_datapath_removes_its_taps(ovs_installed):
    if os.geteuid() != 0:
        unavailable("the netdev datapath needs root")
    bridge = f"vp{os.getpid()}"
    with OpenVSwitch("netdev") as ovs:
        ovs.add_bridge(bridge)
        assert bridge in dict(socket.if_nameindex()).values()
    assert bridge not in dict(socket.if_nameindex()).values()
