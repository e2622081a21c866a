"""Metrics as text, read back by the client library's parser and by promtool."""

import math
import random

from prometheus_client.parser import text_string_to_metric_families

from tests.deploy.prometheus import promtool
from veriproxy import _native
from veriproxy.report.metrics import LONGEST_VALUE, MOST_VALUES, OTHERS, Durations, Kind, Metric, exposition


def samples(metric, name):
    families = text_string_to_metric_families(exposition([metric]).decode())
    found = [one for family in families for one in family.samples if one.name == f"veriproxy_{name}"]
    assert len({tuple(one.labels.items()) for one in found}) == len(found)
    return {tuple(one.labels.values()): one.value for one in found}


def test_names_stay_text_whatever_they_hold():
    plain = ['a"} 1', "back\\slash", "日本語", "<b>{{ $value }}</b>", ""]
    names = [*plain, "x\nveriproxy_up 1", "\x1b[2J\r", "\udcff"]
    metric = Metric.by("invariant", "violations", Kind.GAUGE, "Help.", dict.fromkeys(names, 1))
    spelt = [*plain, r"x\nveriproxy_up 1", r"\x1b[2J\r", r"\udcff"]
    assert samples(metric, "violations") == {(name,): 1 for name in spelt}
    assert promtool("check", "metrics", stdin=exposition([metric])) == ""


def test_names_that_are_cut_alike_are_one_series():
    stem = "n" * LONGEST_VALUE
    metric = Metric.by("switch", "rules", Kind.GAUGE, "Help.", {stem + "a": 1, stem + "b": 2})
    assert samples(metric, "rules") == {(stem,): 3}


def test_values_past_the_bound_are_folded_and_the_totals_are_kept():
    counts = {(f"s{n}", verdict): 2 for n in range(MOST_VALUES + 50) for verdict in ("pass", "block")}
    metric = Metric("changes_total", Kind.COUNTER, "Help.", ("switch", "verdict"), counts)
    found = samples(metric, "changes_total")
    assert len(found) == 2 * (MOST_VALUES + 1)
    assert found["s0", "pass"] == found[f"s{MOST_VALUES - 1}", "block"] == 2
    assert found[OTHERS, "pass"] == found[OTHERS, "block"] == 100


def buckets(engine):
    durations = Durations("verify_seconds", "Help.", engine.latencies(), engine.latency_total)
    assert samples(durations, "verify_seconds_sum") == {(): engine.latency_total / 1e9}
    return {float(le): count for (le,), count in samples(durations, "verify_seconds_bucket").items()}


def test_buckets_run_from_a_microsecond_and_take_a_time_as_at_most_a_little_longer():
    engine, chance = _native.Engine(1), random.Random(1)
    times = [int(10 ** chance.uniform(0, 11)) for _ in range(2000)]
    for nanoseconds in times:
        engine.add_latency(nanoseconds)
    found = buckets(engine)
    assert (min(found), found[math.inf]) == (1e-6, len(times))
    for limit, count in found.items():
        assert sum(t * 1.032 <= limit * 1e9 for t in times) <= count <= sum(t <= limit * 1e9 for t in times)


def test_no_bucket_falls_when_a_longer_time_comes():
    engine = _native.Engine(1)
    engine.add_latency(995)  # the engine's bucket for this reaches past a microsecond
    before = buckets(engine)
    engine.add_latency(5000)
    assert all(count >= before[limit] for limit, count in buckets(engine).items())
