"""The small cases, for pytest-benchmark: `pytest bench/cases.py`. Each leaves its network as it found it."""

import os
import random
from collections.abc import Iterator, Sequence

import pytest
from pytest_benchmark.fixture import BenchmarkFixture

from bench import fat_tree
from bench.common import SEED
from veriproxy import ForwardingGraph, Policy, Response, Verifier, invariant
from veriproxy.model.change import parse_change
from veriproxy.verify.policy import DEFAULT_POLICIES

POLICIES = int(os.environ.get("VERIPROXY_BENCH_POLICIES", 1000))


def many_policies(count: int) -> Iterator[Policy]:
    """Three kinds in turn, each for its own pair of hosts. All hold."""
    pairs = [(one, other) for one in fat_tree.SERVERS for other in fat_tree.SERVERS if one.pod != other.pod]
    for number, (source, target) in enumerate(random.Random(SEED).sample(pairs, count)):
        addresses = f"nw_src={source.ip},nw_dst={target.ip}"
        check, options = (
            ("reachability", {"except": ["tcp,tp_dst=23"]}),
            ("isolation", {"match": f"tcp,{addresses},tp_dst=23"}),
            ("waypoint", {"match": f"ip,{addresses}", "through": f"a{source.pod}-{source.edge}"}),
        )[number % 3]
        yield Policy(check, f"policy-{number}", options={"from": source.name, "to": target.name, **options})


def network(policies: Sequence[Policy]) -> Verifier:
    verifier = Verifier(fat_tree.topology(), policies)
    no_telnet = {f"{one.switch} add priority=100,tcp,tp_dst=23 actions=drop" for one in fat_tree.SERVERS}
    fat_tree.load_clean(verifier, [*fat_tree.routes(), *sorted(no_telnet)])
    return verifier


def spare_addresses() -> list[str]:
    """In each rack, a route to an address beside its hosts' is added and deleted."""
    lines = []
    for server in fat_tree.SERVERS[:: fat_tree.HALF]:
        rule = f"priority=32,ip,nw_dst=10.{server.pod}.{server.edge}.6"
        lines += [f"{server.switch} add {rule} actions=output:1", f"{server.switch} delete_strict {rule}"]
    return lines


def time_changes(benchmark: BenchmarkFixture, verifier: Verifier) -> None:
    """Through the loop that `replay` uses."""
    (batch,) = fat_tree.batches_of(spare_addresses(), verifier)
    benchmark.extra_info["changes"] = batch.updates
    assert benchmark(verifier._apply_records, batch.records) == []
    assert not verifier.settle().violations
    assert not verifier.errors


@pytest.mark.parametrize("many", [False, True], ids=["none", "many"])
@pytest.mark.parametrize("defaults", [False, True], ids=["alone", "defaults"])
def test_policies(benchmark: BenchmarkFixture, defaults: bool, many: bool) -> None:
    time_changes(benchmark, network([*DEFAULT_POLICIES * defaults, *many_policies(POLICIES * many)]))


@pytest.mark.parametrize("reads", [False, True], ids=["idle", "path"])
def test_plugin(benchmark: BenchmarkFixture, reads: bool) -> None:
    calls = 0

    @invariant
    def plugin(graph: ForwardingGraph) -> None:
        nonlocal calls
        calls += 1
        if reads:
            assert [hop.switch for hop in next(graph.paths()).hops]

    verifier = network([Policy(plugin)])
    (batch,) = fat_tree.batches_of(spare_addresses(), verifier)
    calls = 0
    verifier._apply_records(batch.records)
    assert calls >= batch.updates
    benchmark.extra_info["classes"] = calls
    time_changes(benchmark, verifier)


def test_apply(benchmark: BenchmarkFixture) -> None:
    verifier, changes = network(DEFAULT_POLICIES), [parse_change(line) for line in spare_addresses()]
    benchmark.extra_info["changes"] = len(changes)
    assert not any(verdict.violations for verdict in benchmark(lambda: list(map(verifier.apply, changes))))


def test_block(benchmark: BenchmarkFixture) -> None:
    verifier = network([Policy("loop", action=Response.BLOCK)])
    verifier.apply("e0-0 add priority=32,ip,nw_dst=10.0.0.6 actions=IN_PORT")
    change = parse_change("a0-0 add priority=32,in_port=1,ip,nw_dst=10.0.0.6 actions=IN_PORT")
    benchmark.extra_info["changes"] = 1
    assert benchmark(verifier.apply, change).blocked
