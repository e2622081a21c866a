"""Policies in `check` and `replay`, and the list that `veriproxy invariants` prints."""

import pytest

from tests.cli.running import run, run_json, write_files
from tests.invariants.test_cases import CASES
from tests.invariants.triangle import NETWORK, configuration, snapshot, trace

SHOW = """OFPT_FEATURES_REPLY (OF1.3) (xid=0x2): dpid:0000000000000001
 1(guest): addr:00:00:00:00:00:01
 2(east): addr:00:00:00:00:00:02
 3(west): addr:00:00:00:00:00:03
 7(server): addr:00:00:00:00:00:07
"""
FRAGILE = '''
from veriproxy import invariant

@invariant(match="udp")
def fragile(graph, limit: int = 4):
    """Fails on whatever is delivered."""
    for path in graph.routes():
        yield limit / 0
'''
WITH_PLUGIN = NETWORK + "plugins: [checks.py]\n"
DELIVERS = "s1 add udp,actions=in_port"


def test_an_option_may_name_a_port_by_its_name(tmp_path):
    config = configuration("check: isolation, from: s1:guest, to: s1:server")
    status, report = run_json(
        "check", snapshot(tmp_path, config, ["s1 add ip,actions=7"], **{"s1.show": SHOW})
    )
    assert (status, report["violations"][0]["entries"]) == (1, ["s1:1"])


@pytest.mark.parametrize(("port", "nearest"), [("8", "s1:7"), ("sever", "server")])
def test_a_port_that_the_switch_lacks_is_refused_with_the_nearest(port, nearest, tmp_path):
    config = configuration(f"check: isolation, from: h2, to: s1:{port}")
    result = run("check", snapshot(tmp_path, config, [], **{"s1.show": SHOW}))
    assert result.exit_code == 2
    assert "veriproxy.yaml:9: invariants[0].to: s1 has no port" in result.stderr
    assert f'(did you mean "{nearest}"?)' in result.stderr


def test_a_port_that_only_a_policy_names_exists_if_ports_are_not_listed(tmp_path):
    config, lines = configuration("check: isolation, from: s1:8, to: s1:9"), ["s1 add actions=flood"]
    assert run("check", snapshot(tmp_path / "snapshot", config, lines)).exit_code == 1
    assert run("replay", trace(tmp_path / "trace", config, lines)).exit_code == 1


@pytest.mark.parametrize(("port", "status"), [("out", 1), ("ot", 2), ("9", 2)])
def test_replay_knows_the_ports_of_a_trace_that_lists_them(port, status, tmp_path):
    files = {
        "topo.txt": "a east b west\nb west a east\n",
        "updates": "+ fwd a 167772160 8 east 8\n+ fwd b 167772160 8 out 8\n+ fwd a 184549376 8 in 8\n",
        "veriproxy.yaml": configuration(f"check: isolation, from: a:in, to: b:{port}", network=""),
    }
    result = run("replay", write_files(tmp_path, files))
    assert result.exit_code == status, result.output
    assert ("did you mean" in result.stderr) == (status == 2)


def test_a_rule_violation_lists_rules_and_no_ports(tmp_path):
    folder = snapshot(
        tmp_path, configuration("check: shadowed"), ["s1 add ip,actions=2", "s1 add priority=1,tcp,actions=3"]
    )
    assert run("check", folder).stdout.splitlines()[:6] == [
        "VIOLATION  shadowed",
        "  why      higher rules take every packet of priority=1,tcp in table 0 of s1",
        "  packets  tcp",
        "  example  tcp",
        "  rules    priority=1,tcp actions=output:3",
        "           ip actions=output:2",
    ]
    [hop] = run_json("check", folder)[1]["violations"][0]["path"]
    assert (hop["switch"], hop["in_port"], hop["out_port"]) == ("s1", None, None)


def test_check_shows_a_plugins_traceback_and_count_and_is_undecided(tmp_path):
    config = configuration("check: fragile", network=WITH_PLUGIN)
    folder = snapshot(tmp_path, config, [DELIVERS], **{"checks.py": FRAGILE})
    result = run("check", folder)
    lines = result.stdout.splitlines()
    assert result.exit_code == 3
    assert lines[:3] == [
        "UNCERTAIN  fragile",
        "  why      undecided: the invariant raised ZeroDivisionError",
        "           Traceback (most recent call last):",
    ]
    assert lines[3].endswith('checks.py", line 8, in fragile')
    assert lines[-1] == "fragile failed with an error 1 time"
    assert run_json("check", folder)[1]["errors"] == {"fragile": 1}


@pytest.mark.parametrize(("top", "own", "blocked"), [("", "", 0), ("block", "", 1), ("block", "alarm", 0)])
def test_replay_is_undecided_after_an_error_that_has_passed(top, own, blocked, tmp_path):
    config = configuration(f"check: fragile, on_error: {own}", network=f"{WITH_PLUGIN}on_error: {top}\n")
    write_files(tmp_path, {"checks.py": FRAGILE})
    path = trace(tmp_path, config, [DELIVERS, "s1 delete udp"])
    status, report = run_json("replay", path, "--save", tmp_path / "saved")
    assert (status, report["violations"], report["errors"], report["blocked"]) == (
        3,
        [],
        {"fragile": 1},
        blocked,
    )
    assert ("on_error: block" in (tmp_path / "saved/veriproxy.yaml").read_text()) == bool(blocked)


@pytest.mark.parametrize("name", ["acl", "vlan_isolation", "slice"])
def test_a_saved_replay_keeps_its_options(name, tmp_path):
    case = CASES[name]
    path = trace(tmp_path, configuration(case.entry()), [*case.lines, case.breaking])
    _, replayed = run_json("replay", path, "--save", tmp_path / "saved")
    status, checked = run_json("check", tmp_path / "saved")
    assert (status, checked["violations"]) == (1, replayed["violations"])


def test_check_says_what_it_cannot_judge(tmp_path):
    entries = ("check: next_hop_change", 'check: slice, controller: "tcp:127.0.0.1:6653", within: ip')
    result = run("check", snapshot(tmp_path, configuration(*entries), []))
    assert "without --baseline" in result.stderr
    assert "only `cookies` count" in result.stderr


def test_the_proxy_refuses_a_slice_of_a_controller_that_it_lacks(tmp_path):
    config = configuration('check: slice, controller: "tcp:127.0.0.1:6654", within: ip')
    config += "channels: [{listen: tcp:127.0.0.1:0}]\n"
    result = run("run", "-c", write_files(tmp_path, {"c.yaml": config}) / "c.yaml")
    assert result.exit_code == 2
    assert '(did you mean "tcp:127.0.0.1:6653"?)' in result.stderr


def test_the_list_has_every_shipped_invariant_and_the_plugins(tmp_path):
    write_files(tmp_path, {"veriproxy.yaml": WITH_PLUGIN, "checks.py": FRAGILE})
    status, report = run_json("invariants", "-c", tmp_path / "veriproxy.yaml")
    entries = {entry["name"]: entry for entry in report["invariants"]}
    assert status == 0
    assert entries.keys() >= {"loop", "blackhole", *(case.check for case in CASES.values())}
    assert [option["name"] for option in entries["waypoint"]["options"]] == ["from", "to", "through"]
    assert run("invariants", "fragile", "-c", tmp_path / "veriproxy.yaml").stdout.splitlines()[:3] == [
        "fragile  (from checks.py)",
        "  Fails on whatever is delivered.",
        "    limit  integer (default 4)",
    ]
    assert 'did you mean "acl"' in run("invariants", "acls").stderr


def test_check_warns_of_a_source_switch_where_nothing_can_enter(tmp_path):
    network = (
        "switches: {s1: 1, s2: 2, s3: 3}\nlinks: [[s1:2, s2:3], [s2:2, s3:3]]\nhosts: {h1: s1:1, h3: s3:1}\n"
    )
    config = configuration("check: isolation, from: [s1, s2], to: h3", network=network)
    warnings = run("check", snapshot(tmp_path, config, [])).stderr
    assert "isolation checks nothing from s2, which has no live edge port." in warnings
    assert "from s1" not in warnings
