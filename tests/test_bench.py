"""The benchmarks run, and their workloads are what the docs say. Nothing here looks at a time."""

import json
import platform
import re
import shutil
import subprocess
import sys
from types import SimpleNamespace

import pytest
from click.testing import CliRunner

from bench import __main__ as command
from bench import fat_tree, networks
from bench.__main__ import EXPERIMENTS, PROXY
from bench.common import BenchError, Settings, time_updates
from bench.filters import Workload
from bench.networks import time_peer
from bench.results import Target, format_table
from bench.route_views import RULES, full_size
from tests.cli.running import run_json, write_files
from tests.support import ROOT
from veriproxy import Fate, ForwardingGraph, Policy, Verifier, invariant
from veriproxy.model.records import unpack

RIB, UPDATES = "bgp/jinx.updates.20140530.2345.bz2", "bgp/updates.20161101.0000.bz2"
# The others have their own files.
OFFLINE = [name for name in EXPERIMENTS if name not in (*PROXY, "probes", "p4-paths")]
TINY = ("--scale=0.001", "--rounds=1")


def shortened(data, folder):
    """The public data, with only the start of each network's trace: reading the rest takes seconds."""
    shutil.copytree(data / "networks", folder / "networks", copy_function=shutil.copyfile)
    for path in folder.glob("networks/*/updates"):
        path.write_text("".join(path.read_text().splitlines(keepends=True)[:2500]))
    for name in ("flows", "rocketfuel"):
        (folder / name).symlink_to((data / name).resolve())
    return folder


def test_every_experiment_runs_at_a_tiny_size(data, tmp_path, monkeypatch):
    monkeypatch.setenv("VERIPROXY_DATA", str(shortened(data, tmp_path)))
    output = tmp_path / "figures.json"
    apart = command._run_apart

    def run(name, settings):  # starting a process costs more than a tiny experiment, so only one gets its own
        return apart(name, settings) if name == "k-monitor" else EXPERIMENTS[name](settings)

    monkeypatch.setattr(command, "_run_apart", run)
    arguments = (
        "--rib",
        data / RIB,
        "--updates",
        data / UPDATES,
        "--peer",
        "sh -c 'echo 7'",
        "--json",
        output,
    )
    done = CliRunner().invoke(command.main, [*OFFLINE, *TINY, *map(str, arguments)], catch_exceptions=False)
    assert done.exit_code == 0, done.output
    report = json.loads(output.read_text())
    assert [name for name, rows in report["experiments"].items() if rows] == OFFLINE
    assert all(f"### {name}\n" in done.stdout for name in OFFLINE)
    assert [row["Peer µs"] for row in report["experiments"]["networks"]] == [7] * 4
    assert [row["Reports"] for row in report["experiments"]["fat-tree"]] == [0, 0]
    judged_whole = [one["name"] for one in report["targets"] if one["status"] in ("met", "missed")]
    assert all("plugin" in name for name in judged_whole)  # the only workload that has no size
    assert re.search(rf"\d+ cores, \d+ GiB, .*Python {platform.python_version()}$", report["machine"])
    assert done.stdout.startswith(f"Measured on {report['machine']}.")


def test_the_first_half_of_a_network_has_the_black_holes_that_its_whole_trace_hides(tmp_path, monkeypatch):
    routes = ["fwd a 0 1 p 1", "fwd b 0 8 self 8"]
    updates = "".join(f"{sign} {route}\n" for sign in "+-" for route in routes)
    write_files(tmp_path / "networks" / "pair", {"topo.txt": "a p b p\n", "updates": updates})
    monkeypatch.setenv("VERIPROXY_DATA", str(tmp_path))
    monkeypatch.setattr(networks, "LIMITS", {"pair": (30, 3)})
    monkeypatch.setattr(networks, "veriproxy", lambda *arguments: (run_json(*arguments)[1], 0))
    table = networks.networks(Settings(1, 1, 60, (), (), None))
    rows = [dict(zip(table.columns, row, strict=True)) for row in table.rows]
    found = [(row["Part"], row["Updates"], row["Black holes found"]) for row in rows]
    assert found == [("whole", 4, 0), ("first half", 2, 1)]
    (target,) = (one for one in table.targets if one.name.endswith("first half"))
    assert target.whole and target.measured == rows[1]["Over loop"]


def test_a_full_table_with_few_updates_is_only_part_of_the_workload():
    assert full_size(SimpleNamespace(bgp_updates=137_244), RULES)
    assert not full_size(SimpleNamespace(bgp_updates=1354), RULES)
    assert not full_size(SimpleNamespace(bgp_updates=137_244), RULES - 1)


def test_an_invariant_that_raises_gives_no_figure():
    @invariant
    def broken(graph: ForwardingGraph) -> None:
        raise ValueError

    verifier = Verifier(fat_tree.topology(), [Policy(broken)])
    with pytest.raises(BenchError, match="failed instead of checking: broken"):
        time_updates(verifier, fat_tree.batches_of(["e0-0 add ip actions=output:1"], verifier), 60)


def test_missing_data_is_named_without_a_traceback(tmp_path, monkeypatch):
    monkeypatch.setenv("VERIPROXY_DATA", str(tmp_path))
    done = subprocess.run(
        [sys.executable, "-m", "bench", *TINY, "dumps"], cwd=ROOT, capture_output=True, text=True
    )
    assert done.returncode == 1
    assert "set VERIPROXY_DATA" in done.stdout
    assert "Traceback" not in done.stderr


def test_a_peer_gets_the_folder_and_its_last_line_counts(tmp_path):
    (tmp_path / "mean").write_text("12.5\n")
    assert time_peer(["sh", "-c", 'echo warming up; cat "$0/mean"'], tmp_path) == 12.5


@pytest.mark.parametrize("script", ["echo 5; exit 3", "true", "echo fast", "echo 0", "echo nan"])
def test_a_peer_that_breaks_the_contract_is_refused(script, tmp_path):
    with pytest.raises(BenchError, match="the peer"):
        time_peer(["sh", "-c", script], tmp_path)


@pytest.mark.parametrize(
    ("target", "status"),
    [
        (Target("", 2, 2), "met"),
        (Target("", 2.01, 2), "missed"),
        (Target("", 29, 30, at_least=True), "missed"),
        (Target("", None, 30, at_least=True), "not measured"),
        (Target("", 1, 2, whole=False), "met on part of the workload"),
    ],
)
def test_a_target_is_met_only_within_its_limit(target, status):
    assert target.status == status


def test_tables_are_markdown_with_three_significant_digits():
    assert format_table(("Name", "Time"), [("a", 0.12345), ("b", 1234.6), ("c", None)]).splitlines() == [
        "| Name |  Time |",
        "| ---- | ----: |",
        "| a    | 0.123 |",
        "| b    | 1,235 |",
        "| c    |     - |",
    ]


@pytest.mark.parametrize("workload", [fat_tree.exact_match, fat_tree.multi_table])
def test_a_fat_tree_workload_delivers_packets_and_then_removes_its_rules(workload):
    start, updates = workload(1)
    verifier = Verifier(fat_tree.topology())
    fat_tree.load_clean(verifier, start)
    rules, half = verifier.rule_count, len(updates) // 2
    verifier.apply(*updates[:half])
    if workload is fat_tree.exact_match:
        switch, _, selector, _ = updates[half - 1].split()
        _, in_port, packet = selector.split(",", 2)
        outcomes = verifier.trace(f"{switch}:{in_port.removeprefix('in_port=')}", packet)
    else:
        outcomes = verifier.trace("h0-0-0", "tcp,nw_dst=172.16.0.0,nw_ttl=64")
    assert {outcome.fate for outcome in outcomes} == {Fate.EXIT}
    verifier.apply(*updates[half:])
    assert verifier.rule_count == rules


def test_filters_and_narrowed_updates_match_the_fields_of_the_paper(data):
    work = Workload(Settings(0.001, 1, 60, (), (data / RIB,), data / UPDATES))
    fields = ("nw_dst", "tp_src", "tp_dst", "nw_src", "in_port", "vlan_vid")
    for count in (3, 6):
        filters = list(unpack(b"".join(work.filters(count, 1)), str))
        assert len(filters) == work.filter_count(1) > 0
        for change in filters:
            assert tuple(field for field in fields if change.rule.match.get(field)[1]) == fields[:count]
    narrowed = list(unpack(work.narrowed()[0].records, str))
    assert 0xFFF00000 in {change.rule.match.get("nw_src")[1] for change in narrowed}
    plain = unpack(work.changes[0].records, str)
    for one, other in zip(narrowed, plain, strict=True):
        assert (one.switch, one.rule.actions) == (other.switch, other.rule.actions)
        assert other.rule.match.covers(one.rule.match)
