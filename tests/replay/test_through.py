"""A trace sent through a real proxy ends as it does without one."""

import random
import socket
from dataclasses import replace

import pytest

from tests.cli.running import TRACES, run, run_json, write_files
from tests.cli.test_replay import random_change, violating
from tests.proxy.harness import proxy_in_thread, start_proxy
from tests.support import free_ports
from veriproxy.formats.config import Address, Channel, load_config
from veriproxy.replay import ends
from veriproxy.verify.verifier import Verifier

RING = TRACES / "ring"
BLOCKING = "\ninvariants: [{check: loop, action: block}]\n"


def addresses(proxy, controller):
    return "--through", f"tcp:127.0.0.1:{proxy}", "--controller", f"tcp:127.0.0.1:{controller}"


def test_the_proxy_refuses_the_change_that_closes_the_rings_loop(workspace):
    (port,) = free_ports(1)
    proxy = start_proxy(workspace, port, (RING / "veriproxy.yaml").read_text() + BLOCKING)
    for _ in range(2):  # the switches start empty each time, and the proxy reads that
        status, report = run_json("replay", RING / "changes.trace", *addresses(proxy.port, port))
        assert (status, report["updates"], report["blocked"], report["violations"]) == (0, 10, 1, [])
        assert 0 < report["p50_us"] <= report["max_us"]


def compare(tmp_path, *arguments, invariants=""):
    """Follows the documented steps. Returns the report, after seeing that all three models agree."""
    run("replay", *arguments, "--stop-after", 0, "--save", tmp_path / "start")
    path = tmp_path / "start" / "veriproxy.yaml"
    path.write_text(path.read_text() + invariants)
    (port,) = free_ports(1)
    config = replace(
        load_config(path), channels=(Channel(Address("127.0.0.1", 0), Address("127.0.0.1", port)),)
    )
    model = Verifier(config.topology, config.policies)
    arguments += ("-c", path)
    with proxy_in_thread(config, model) as proxy:
        _, through = run_json("replay", *arguments, *addresses(proxy, port), "--save", tmp_path / "through")
    _, direct = run_json("replay", *arguments, "--save", tmp_path / "direct")
    assert [through[key] for key in ("updates", "blocked")] == [direct[key] for key in ("updates", "blocked")]
    assert violating(through) == violating(direct)
    for file in (tmp_path / "direct").iterdir():
        assert file.read_text() == (tmp_path / "through" / file.name).read_text()
    for switch in model.switches:
        saved = (tmp_path / "direct" / f"{switch}.flows").read_text().splitlines()[1:]
        assert [f" {rule}" for rule in model.rules(switch)] == saved
    return through


@pytest.mark.parametrize("seed", range(3))
def test_random_changes_and_port_failures_end_alike(tmp_path, seed):
    rng = random.Random(seed)
    lines = ["s1 group add group_id=1,type=ff,bucket=watch_port:2,2", "s1 add priority=1,arp,actions=group:1"]
    files = {"t": "\n".join(lines + [random_change(rng) for _ in range(60)])}
    write_files(tmp_path, files | {"veriproxy.yaml": (RING / "veriproxy.yaml").read_text()})
    assert compare(tmp_path, tmp_path / "t")["updates"] == 62


def test_filters_and_routes_of_stanford_end_alike(tmp_path, data):
    lines = (data / "networks" / "stanford" / "updates").read_text().splitlines()
    kept = lines[:686:10] + [line for line in lines[686:4526] if line.split()[4] in ("0", "8", "14", "16")]
    files = {name: (data / "networks" / "stanford" / name).read_text() for name in ("topo.txt", "vlan.txt")}
    folder = write_files(tmp_path / "trace", files | {"updates": "\n".join(kept)})
    assert compare(tmp_path, folder, invariants=BLOCKING)["updates"] == len(kept)


def test_the_proxy_reads_the_starting_table_from_the_switches(tmp_path, data):
    (tmp_path / "map").write_text("a b 1\nb c 1\n")
    updates = data / "bgp" / "updates.20161101.0000.bz2"
    arguments = ("--topology", tmp_path / "map", "--rib", updates, "--prefixes", 800)  # over one reply's size
    report = compare(tmp_path, data / "bgp" / "jinx.updates.20140530.2345.bz2", *arguments)
    assert report["starting_rules"] * 96 > 3 * 65535 and report["updates"] > 1000


def test_a_change_that_openflow_13_cant_carry_is_refused_before_connecting(tmp_path):
    (tmp_path / "t").write_text("s1 add actions=drop\ns1 add ip,actions=ct(commit)\n")
    result = run("replay", tmp_path / "t", *addresses(*free_ports(2)))
    assert result.exit_code == 2 and "update 2" in result.stderr and "no action ct" in result.stderr


def test_a_missing_proxy_a_wrong_controller_and_a_port_in_use_are_explained(monkeypatch):
    monkeypatch.setattr(ends, "CONNECT_SECONDS", 0.05)
    with socket.create_server(("127.0.0.1", 0)) as deaf:
        taken, (free, other) = deaf.getsockname()[1], free_ports(2)
        for ports, message in [
            ((free, other), "is `veriproxy run` listening there?"),
            ((taken, other), "give its controller's address with --controller"),
            ((free, taken), "can't listen on"),
            ((free, free), "is the controller's address"),
        ]:
            result = run("replay", RING / "changes.trace", *addresses(*ports))
            assert result.exit_code == 2 and message in result.stderr
