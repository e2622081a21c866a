"""`veriproxy replay`, and that `check` on the state that it saves agrees with it."""

import random
from functools import reduce
from operator import or_

import pytest

from tests.cli.running import TRACES, run, run_json, write_files
from tests.cli.test_check import packets
from veriproxy.model.packets import PacketSet

RING = TRACES / "ring"
NETWORKS = ["stanford-noacl", "airtel", "internet2"]


def union(sets):
    return reduce(or_, sets, PacketSet.empty())


def violating(report):
    """The packets of each invariant, however they are split into findings."""
    found = {}
    for violation in report["violations"]:
        key = (violation["invariant"], violation["certain"])
        found[key] = found.get(key, PacketSet.empty()) | packets(violation)
    return found


def half(network):
    return len((network / "updates").read_text().splitlines()) // 2


@pytest.mark.parametrize("name", NETWORKS)
def test_halfway_through_a_public_trace_the_looping_packets_are_its_loops_txt(data, name):
    network = data / "networks" / name
    _, report = run_json("replay", network, "--stop-after", half(network), "--invariant", "loop")
    loops = report["violations"]
    expected = union(PacketSet(f"ip,nw_dst={p}") for p in (network / "loops.txt").read_text().split())
    assert union(map(packets, loops)) == expected
    assert all(loop["certain"] for loop in loops)


def test_a_whole_public_trace_ends_with_nothing_standing(data):
    status, report = run_json("replay", data / "networks" / "stanford-noacl")
    assert (status, report["updates"], report["violations"]) == (0, 7680, [])
    assert 0 < report["p50_us"] <= report["p99_us"] <= report["max_us"]
    assert report["mean_us"] > 0 and report["peak_rss_mb"] > 0


def test_check_agrees_with_replay_on_a_saved_public_network(data, tmp_path):
    network = data / "networks" / "stanford-noacl"
    status, replayed = run_json("replay", network, "--stop-after", half(network), "--save", tmp_path / "s")
    checked_status, checked = run_json("check", tmp_path / "s")
    assert (checked_status, checked["rules"], violating(checked)) == (status, 3840, violating(replayed))


def random_change(rng):
    switch = f"s{rng.randint(1, 3)}"
    length = rng.randint(29, 32)
    match = f"table={rng.choice([0, 0, 1])},ip,nw_dst=10.0.0.{rng.randrange(8)}/{length}"
    roll = rng.random()
    if roll < 0.1:
        return f"{switch} port {rng.randint(1, 3)} {rng.choice(['up', 'down'])}"
    if roll < 0.15:
        return f"{switch} delete {match}"
    if roll < 0.3:
        return f"{switch} delete_strict {match},priority={length}"
    rewrite = rng.choice(["", "", f"mod_nw_dst:10.0.0.{rng.randrange(8)},"])
    ends = ["output:1", "output:2", "output:2", "output:3", "output:2,output:3", "in_port"]
    end = rng.choice(ends + ["goto_table:1"] * match.startswith("table=0"))
    return f"{switch} add {match},priority={length},actions={rewrite}{end}"


@pytest.mark.parametrize("seed", range(15))
def test_check_on_the_final_state_agrees_with_what_was_found_change_by_change(tmp_path, seed):
    rng = random.Random(seed)
    (tmp_path / "t").write_text("\n".join(random_change(rng) for _ in range(60)))
    status, replayed = run_json(
        "replay", tmp_path / "t", "-c", RING / "veriproxy.yaml", "--save", tmp_path / "s"
    )
    checked_status, checked = run_json("check", tmp_path / "s")
    assert (checked_status, violating(checked)) == (status, violating(replayed))


def test_the_ring_examples_last_change_closes_its_loop():
    assert run("replay", RING / "changes.trace", "--stop-after", 9).exit_code == 0
    status, report = run_json("replay", RING / "changes.trace")
    assert (status, report["updates"]) == (1, 10)
    assert violating(report) == violating(run_json("check", RING)[1])


@pytest.mark.parametrize("action", ["block", "hold"])
def test_a_blocked_change_is_reported_and_left_out(tmp_path, action):
    config = (RING / "veriproxy.yaml").read_text() + f"invariants: [{{check: loop, action: {action}}}]"
    arguments = ("replay", RING / "changes.trace", "-c", write_files(tmp_path, {"c": config}) / "c")
    status, report = run_json(*arguments)
    assert (status, report["blocked"], report["violations"]) == (0, 1, [])
    assert run(*arguments).stdout.startswith("BLOCKED  loop  on s3: delete_strict")


def test_only_the_chosen_invariants_run():
    assert run("replay", RING / "changes.trace", "--invariant", "blackhole").exit_code == 0
    result = run("replay", RING / "changes.trace", "--invariant", "lop")
    assert result.exit_code == 2 and 'did you mean "loop"' in result.stderr


def test_a_node_with_no_rules_is_an_exit_even_on_a_shared_link(tmp_path):
    files = {
        "topo.txt": "a p b p\na p sink p\na q lone q\n",
        "updates": "+ fwd a 0 1 p 1\n+ fwd b 0 8 self 8\n",
    }
    files["updates"] += "+ fwd a 2147483648 1 q 1\n"
    assert run("replay", write_files(tmp_path / "shared", files)).exit_code == 0
    files["topo.txt"] = "a p b p\na q lone q\n"
    _, report = run_json("replay", write_files(tmp_path / "plain", files))
    lost = PacketSet("ip,nw_dst=0.0.0.0/1") - PacketSet("ip,nw_dst=0.0.0.0/8")
    assert violating(report) == {("blackhole", True): lost}


def test_a_bad_line_is_refused_with_its_place_and_nothing_is_saved(tmp_path):
    (tmp_path / "t").write_text("s1 add actions=drop\n\ns1 ad actions=drop\n")
    result = run("replay", tmp_path / "t", "--save", tmp_path / "s")
    assert result.exit_code == 2 and result.stderr.startswith(f"{tmp_path}/t:3: ")
    assert not (tmp_path / "s").exists()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("+ fwd a 0 8 self 8", "this is APKeep's format"),
        ("124 @Vienna,+Austria + bb (2) -> <125> <126>  =r.example r0", "this is a Rocketfuel map"),
        ('<?xml version="1.0"?>', "a GraphML map goes after --topology"),
        ("OFPST_FLOW reply (OF1.3) (xid=0x2):", "`veriproxy check` reads those"),
        (" cookie=0x0, table=0, priority=0 actions=drop", "`veriproxy check` reads those"),
    ],
)
def test_another_kind_of_text_as_the_trace_is_named_as_such(tmp_path, line, message):
    result = run("replay", write_files(tmp_path, {"t": line}) / "t")
    assert (
        result.exit_code == 2 and result.stderr.startswith(f"{tmp_path}/t:1: ") and message in result.stderr
    )


def test_the_mean_is_the_single_updates_and_the_settling_which_is_reported_apart():
    _, report = run_json("replay", RING / "changes.trace", "--stop-after", 1)
    assert report["settle_us"] > 0 and report["mean_us"] >= report["max_us"] + report["settle_us"]
    assert "settling once after the last" in run("replay", RING / "changes.trace").stdout
