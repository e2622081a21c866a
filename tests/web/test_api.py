"""The API of a real proxy, between a scripted controller and a ring of Open vSwitch bridges."""

import json
import signal
import zipfile
from types import SimpleNamespace

import pytest

from tests.cli.running import run
from tests.proxy.harness import Controller, start_proxy
from tests.web.client import Client, serving
from veriproxy.formats.config import Config
from veriproxy.lab.ovs import OpenVSwitch
from veriproxy.model.change import Knowledge, KnowledgeChange, PortChange
from veriproxy.model.topology import Port, PortFlag, Topology

CONFIG = """
switches: {s1: 1, s2: 2, s3: 3, spare: 9}
links: [[s1:2, s2:3], [s2:2, s3:3], [s3:2, s1:3]]
hosts: {h1: {at: "s1:1", ip: 10.0.1.1}}
settle: 0.05
invariants: [{check: loop, action: block}, blackhole]
"""
ROUTE = "priority=10,ip,nw_dst=10.0.{}.0/24 actions=output:{}".format
LOOP = "priority=20,ip,nw_dst=10.0.3.128/25 actions=output:2"


@pytest.fixture(scope="module")
def ring(ovs_installed):
    """10.0.3.0/24 leads to s3, whose loop has been blocked twice. 10.0.8.0/23 is lost at s2."""
    with OpenVSwitch() as ovs, Controller() as controller:
        proxy = start_proxy(ovs.workspace, controller.port, CONFIG, http="127.0.0.1:0")
        for number in (1, 2, 3):
            ovs.add_bridge(f"s{number}", number, ports=[1, 2, 3])
            ovs.set_controller(f"s{number}", proxy.port)
            ovs.vsctl("set", "Controller", f"s{number}", "inactivity_probe=0")  # nobody answers its echoes
        s1, s2, s3 = controller.accept_all(3)
        assert s3.flows(ROUTE(3, 1)) + s2.flows(ROUTE(3, 2)) + s1.flows(ROUTE(3, 2)) == []
        assert s3.groups("group_id=1,type=all,bucket=output:1") == []
        assert len(s3.flows(LOOP) + s3.flows(LOOP)) == 2
        assert s1.flows("priority=5,ip,nw_dst=10.0.8.0/23 actions=output:2") == []
        proxy.wait_for(lambda: any(event["certain"] for event in proxy.standing()), "the black hole")
        yield SimpleNamespace(proxy=proxy, http=Client.of(proxy.output()), s1=s1, s2=s2, ovs=ovs)
        assert "internal error" not in proxy.output()


def test_the_status_counts_changes_by_verdict_and_times_them(ring):
    status = ring.http.get("status")
    assert (status["switches"], status["rules"]) == (4, 4)
    assert status["changes"] == {"pass": 5, "alarm": 0, "block": 2}
    assert status["invariants"] == [
        {"name": "loop", "action": "block"},
        {"name": "blackhole", "action": "alarm"},
    ]
    latency = status["latency"]
    assert latency["count"] == sum(count for _, count in latency["buckets"]) >= 7
    assert 0 < latency["p50_us"] <= latency["p99_us"] <= latency["max_us"]


def test_the_network_has_each_switch_link_and_host(ring):
    network = ring.http.get("network")
    s1, *_, spare = network["switches"]
    assert (s1["name"], s1["datapath_id"], s1["state"], s1["rules"]) == ("s1", f"{1:016x}", "known", 2)
    assert [port["port"] for port in s1["ports"]] == [1, 2, 3, "LOCAL"]
    assert s1["ports"][-1] == {"port": "LOCAL", "name": "s1", "up": True}
    assert [(one["version"], one["role"]) for one in s1["connections"]] == [("1.3", "equal")]
    assert (spare["state"], spare["cause"], spare["connections"]) == ("unseen", "it hasn't connected yet", [])
    assert len(network["links"]) == 3
    assert {"ports": ["s1:2", "s2:3"], "one_way": False, "up": True, "discovered": False} in network["links"]
    assert network["hosts"] == [{"name": "h1", "at": "s1:1", "ip": "10.0.1.1", "mac": None, "vlan": None}]


def test_a_refusal_is_the_event_with_a_count(ring):
    [refusal], event = ring.http.get("refusals")["refusals"], ring.proxy.blocked()[0]
    for key in ("id", "invariant", "message", "packets", "example", "path", "switch", "change"):
        assert refusal[key] == event[key]
    assert (refusal["count"], refusal["back_at"], refusal["truncated"]) == (2, 0, False)
    assert refusal["since"] < refusal["last"]
    assert ring.http.get(f"refusals/{refusal['id']}") == refusal


def test_the_changes_come_latest_first_with_their_verdicts(ring):
    changes = ring.http.get("changes", limit=3)["changes"]
    assert [(one["switch"], one["change"], one["verdict"], one["invariants"]) for one in changes] == [
        ("s1", "add priority=5,ip,nw_dst=10.0.8.0/23 actions=output:2", "pass", []),
        *[("s3", f"add {LOOP}", "block", ["loop"])] * 2,
    ]


def test_a_trace_starts_at_a_host_or_a_port(ring):
    [outcome] = ring.http.get("trace", from_="h1", packet="tcp,nw_dst=10.0.3.200")["outcomes"]
    assert (outcome["fate"], outcome["switch"], outcome["port"]) == ("exit", "s3", 1)
    assert [hop["rules"] for hop in outcome["hops"]] == [[ROUTE(3, 2)], [ROUTE(3, 2)], [ROUTE(3, 1)]]
    assert ring.http.get("trace", from_="s2:3", packet="arp")["outcomes"][0]["switch"] == "s2"


def test_a_port_may_be_given_by_the_name_that_the_page_shows(ring):
    get, packet = ring.http.get, "ip,nw_dst=10.0.3.1"
    assert get("trace", from_="s1:s1-1", packet=packet) == get("trace", from_="s1:1", packet=packet)
    for search in ("output:s3-1", "out_port=s3-1"):
        assert get("rules", switch="s3", search=search)["rules"] == [ROUTE(3, 1)]


def test_rules_come_a_page_at_a_time(ring):
    first = ring.http.get("rules", switch="s1", limit=1)
    second = ring.http.get("rules", switch="s1", limit=1, after=first["next"])
    assert (first["total"], first["offset"], first["rules"]) == (2, 0, [ROUTE(3, 2)])
    assert (second["offset"], second["next"]) == (1, None)
    assert ring.http.get("rules", switch="s1", search="10.0.9.1")["rules"] == second["rules"] != []


def test_check_finds_in_the_snapshot_what_the_proxy_has_standing(ring, tmp_path):
    answer, path = ring.http.ask("/api/snapshot"), tmp_path / "now.zip"
    path.write_bytes(answer.body)
    report = json.loads(run("check", path, "--json").stdout)
    standing = ring.http.get("violations")["violations"]
    assert (report["switches"], report["rules"]) == (4, 4)
    assert [(v["message"], v["packets"]) for v in report["violations"] if v["certain"]] == [
        (v["message"], v["packets"]) for v in standing if v["certain"]
    ]
    with zipfile.ZipFile(path) as archive:
        assert archive.read("spare.state") == b"tables unseen: it hasn't connected yet\n"
        assert archive.read("s3.groups").startswith(b"group_id=1,type=all")


@pytest.mark.parametrize(
    ("path", "status", "cause"),
    [
        ("/api/trace?from=h1", 400, "packet: this parameter is missing"),
        ("/api/trace?from=h11&packet=ip", 400, 'from: "h11" is neither SWITCH:PORT nor a host (did you mean'),
        ("/api/trace?from=s1:7&packet=ip", 400, "from: s1 has no port 7 (it has 1, 2, 3, LOCAL)"),
        ("/api/trace?from=h1&packet=ip,nw_dst=%00", 400, "packet: "),
        ("/api/rules?switch=s11", 400, 'switch: no switch is named "s11" (did you mean "s1"?)'),
        ("/api/rules?switch=s1&search=tabel=1", 400, "search: "),
        ("/api/rules?switch=s1&after=xyz", 400, "after: expected the `next` of an earlier answer"),
        ("/api/changes?limit=0", 400, 'limit: expected a whole number from 1 to 200, not "0"'),
        ("/api/changes?limit=1&limit=2", 400, "limit: it is given twice"),
        ("/api/violations?breif", 400, 'no parameter is named "breif" (did you mean "brief"?)'),
        ("/api/rules?switch=s1&search=output:s1-7", 400, 'search: no port is named "s1-7"'),
        ("/api/", 404, "there is no such path (the API has /api/status, /api/network, "),
        ("/api/violations/first", 400, "id: expected a whole number"),
        ("/api/violations/99999", 404, "no violation with the id 99999 stands"),
        ("/api/violation", 404, 'there is no such path (did you mean "/api/violations"?)'),
    ],
)
def test_a_bad_query_is_told_its_cause(ring, path, status, cause):
    got, text = ring.http.ask(path).error
    assert (got, text[: len(cause)]) == (status, cause)


def test_only_a_get_under_a_loopback_name_is_answered(ring):
    assert ring.http.ask("/api/rules?switch=s1", "DELETE").status == 405
    assert ring.http.ask("/api/status", Host="example.com").status == 403
    assert "default-src 'none'" in ring.http.ask("/").headers["Content-Security-Policy"]


def test_a_standing_violation_shrinks_as_it_is_repaired_and_then_ends(ring):
    """From here on, the tests change the network."""

    def packets():
        return [one["packets"] for one in ring.http.get("violations")["violations"] if one["certain"]]

    brief = ring.http.get("violations", brief="true")["violations"][0]
    assert (brief["invariant"], brief["switch"], "path" in brief) == ("blackhole", "s1", False)
    assert packets() == [[{"match": "ip,nw_dst=10.0.8.0/23", "except": []}]]
    assert ring.s2.flows(ROUTE(8, 1)) == []
    ring.proxy.wait_for(lambda: packets() == [[{"match": "ip,nw_dst=10.0.9.0/24", "except": []}]], "a repair")
    assert ring.http.get(f"violations/{brief['id']}")["since"] == brief["since"] is not None
    assert ring.s2.flows(ROUTE(9, 1)) == []
    ring.proxy.wait_for(lambda: not packets(), "the whole repair")


def test_the_api_follows_a_reload_that_removes_a_switch_and_a_link_that_goes_down(ring, tmp_path):
    path = ring.ovs.workspace.path / "proxy.yaml"
    path.write_text(CONFIG.replace("spare: 9", "other: 8"))
    ring.proxy.process.popen.send_signal(signal.SIGHUP)
    ring.ovs.ofctl("mod-port", "s1", "2", "down")

    def picture():
        network = ring.http.get("network")
        down = [link["ports"] for link in network["links"] if not link["up"]]
        return [switch["name"] for switch in network["switches"]], down

    ring.proxy.wait_for(lambda: picture() == (["s1", "s2", "s3", "other"], [["s1:2", "s2:3"]]), "the reload")
    (tmp_path / "now.zip").write_bytes(ring.http.ask("/api/snapshot").body)
    assert json.loads(run("check", tmp_path / "now.zip", "--json").stdout)["switches"] == 4


def test_a_switch_whose_changes_await_their_check_is_not_handed_out_as_safe(tmp_path):
    with serving(Config(topology=Topology({"s1": 1}))) as proxy:
        known = PortChange(Port("s1", 1), PortFlag.PRESENT), KnowledgeChange("s1", Knowledge.KNOWN)
        proxy.call(proxy.network.force, *known)
        for unverified, status in ((0, 0), (2, 3)):
            proxy.network.switch(1).unverified = unverified
            (tmp_path / "now.zip").write_bytes(proxy.client.ask("/api/snapshot").body)
            assert run("check", tmp_path / "now.zip").exit_code == status
            assert proxy.client.get("status")["unverified"] == unverified
