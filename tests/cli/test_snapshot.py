"""`veriproxy snapshot`, on a private Open vSwitch."""

import pytest

from tests.cli.running import run, run_json
from tests.support import free_ports, is_listening, wait_for
from veriproxy.formats.snapshot import read_snapshot
from veriproxy.model.change import Miss
from veriproxy.model.topology import Host, LinkKind, Port


@pytest.fixture
def switches(ovs, monkeypatch):
    """s1, and s2, which speaks only OpenFlow 1.0, joined by two pairs of patch ports."""
    for name, value in ovs.env.items():
        monkeypatch.setenv(name, value)
    ovs.add_bridge("s1", 0x10, ports=[1])
    ovs.add_bridge("s2", 2, ports=[1], protocols="OpenFlow10")
    ovs.link("s1:2", "s2:2", patch=True)
    ovs.link("s1:3", "s2:3", patch=True)
    ovs.ofctl("add-group", "s1", "group_id=1,type=indirect,bucket=output:2")
    ovs.ofctl("add-flow", "s1", "ip,nw_dst=10.0.0.0/24,actions=group:1")
    ovs.ofctl("add-flow", "s2", "ip,nw_dst=10.0.0.0/25,actions=output:3")
    return ovs


def test_every_bridge_is_saved_with_its_groups_and_patch_links(switches, tmp_path):
    assert run("snapshot", tmp_path / "s").exit_code == 0
    config = read_snapshot(tmp_path / "s").config
    assert config.topology.switches == {"s1": 0x10, "s2": 2}
    assert [link.kind for link in config.topology.links] == [LinkKind.PATCH] * 4
    assert config.table_miss_of == {"s2": Miss.CONTROLLER}
    status, report = run_json("check", tmp_path / "s")
    assert status == 1
    assert [v["packets"] for v in report["violations"]] == [
        [{"match": "ip,nw_dst=10.0.0.0/25", "except": []}]
    ]


def test_switches_are_reached_by_socket_and_named_by_the_configuration(switches, tmp_path):
    [port] = free_ports(1)
    switches.vsctl("set-controller", "s2", f"ptcp:{port}:127.0.0.1")
    wait_for(lambda: is_listening(port), "the switch to listen")
    (tmp_path / "c").write_text("switches: {core: 0x10}\nlinks: [[core:s1-2, leaf:2]]\nhosts: {h: core:1}")
    targets = (f"unix:{switches.workspace.path}/s1.mgmt", f"leaf=tcp:127.0.0.1:{port}")
    assert run("snapshot", tmp_path / "s", *targets, "-c", tmp_path / "c").exit_code == 0
    topology = read_snapshot(tmp_path / "s").config.topology
    assert (topology.switches, topology.hosts) == ({"core": 0x10, "leaf": 2}, (Host("h", Port("core", 1)),))
    assert {link.source for link in topology.links} == {Port("core", 2), Port("leaf", 2)}


def test_a_switch_that_cannot_be_read_leaves_no_folder(switches, tmp_path):
    result = run("snapshot", tmp_path / "s", "s1", "s9")
    assert result.exit_code == 2 and "s9 is not a bridge" in result.stderr
    assert list(tmp_path.iterdir()) == []


def test_a_missing_tool_is_named(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    result = run("snapshot", tmp_path / "s", "s1")
    assert result.exit_code == 2 and "ovs-ofctl is not installed" in result.stderr
