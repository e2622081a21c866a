"""Route Views' tables and updates on the map of AS 1755: the updates, link failures, and growth."""

import random
from collections.abc import Iterator
from statistics import mean
from time import perf_counter

from bench.baseline import yardstick
from bench.common import SEED, Settings, public, time_updates
from bench.results import Table, Target
from veriproxy.formats.batch import Batch
from veriproxy.formats.config import Config
from veriproxy.replay.bgp import BgpSetup, BgpTrace
from veriproxy.replay.igp import link_state
from veriproxy.replay.run import BATCH, peak_rss_mb, start_verifier
from veriproxy.replay.source import open_trace

PREFIXES = 29_100  # at each of 172 routers, just over 5 million rules
RULES = 5_000_000
BGP_UPDATES = 137_000
_RIBS = ("rib.20140523.0600_firstMB.bz2", "jinx.rib.20140530.2200.bz2")
_UPDATES = "route-views2.updates.20131201.0000.bz2"
_CHANGES = 2_000_000  # about as many FIB changes as those updates cause


def open_route_views(settings: Settings, size: float = 1) -> tuple[BgpTrace, Config]:
    """The table has `size` times the paper's number of rules, before scaling."""
    ribs = settings.ribs or [public("bgp", name) for name in _RIBS]
    prefixes = settings.scaled(round(PREFIXES * size))
    setup = BgpSetup(public("rocketfuel", "1755.r0.cch"), ribs, SEED, prefixes)
    trace, config = open_trace(settings.updates or public("bgp", _UPDATES), bgp=setup)
    assert isinstance(trace, BgpTrace)
    return trace, config


def fib_changes(trace: BgpTrace, settings: Settings) -> Iterator[Batch]:
    """All of them, unless scaled down. Switches are numbered as a Verifier of this trace numbers them."""
    limit = settings.scaled(_CHANGES) if settings.scale < 1 else 1 << 62
    return trace.batches(trace.switches.index, limit, BATCH)


def full_size(trace: BgpTrace, rules: int, size: float = 1) -> bool:
    """Whether the table and the updates that were replayed are as many as the targets are about."""
    return rules >= RULES * size and trace.bgp_updates >= BGP_UPDATES


def route_views(settings: Settings) -> Table:
    """BGP updates on AS 1755, with 5 million rules."""
    trace, config = open_route_views(settings)
    before = peak_rss_mb()
    start = perf_counter()
    verifier = start_verifier(trace, config)
    seconds, rules, loaded = perf_counter() - start, verifier.rule_count, peak_rss_mb()
    timing = time_updates(verifier, fib_changes(trace, settings), settings.patience)
    peak, base = peak_rss_mb(), yardstick(settings)
    per_rule = peak * 1e6 / rules
    table = Table(
        "Loops at each change; black holes at the end, outside the percentiles.", ("Figure", "Value")
    )
    table.rows.extend(
        [
            ("Rules at the start", rules),
            ("Rules at the end", verifier.rule_count),
            ("Seconds to load and check the table", seconds),
            ("Bytes a rule that loading added to the peak", (loaded - before) * 1e6 / rules),
            ("Peak MB of the whole process", peak),
            ("That peak in bytes a starting rule", per_rule),
            ("BGP updates", trace.bgp_updates),
            ("FIB changes", timing.count),
            ("Baseline µs", base),
            ("Mean µs a FIB change", timing.mean),
            ("Mean µs a BGP update", timing.mean * timing.updates / trace.bgp_updates),
            ("99% of FIB changes, µs", timing.p99),
            ("99.99% of FIB changes, µs", timing.p9999),
            ("Ms to judge black holes, once at the end", timing.settle / 1000),
            ("Reports", timing.reports),
        ]
    )
    whole = timing.whole and full_size(trace, rules)
    table.targets.extend(
        [
            Target("Route Views: bytes a rule, of the whole process", per_rule, 100, whole=whole),
            Target("Route Views: a FIB change over the baseline", timing.mean / base, 15, whole=whole),
            Target("Route Views: 99.99% of FIB changes, µs", timing.p9999, 1000, whole=whole),
        ]
    )
    return table


def link_failures(settings: Settings) -> Table:
    """Each link of AS 1755 fails in turn."""
    trace, config = open_route_views(settings)
    verifier = start_verifier(trace, config)
    updated = time_updates(verifier, fib_changes(trace, settings), settings.patience).whole
    links = [link for link in trace.links if link.source < link.target]
    failures: list[float] = []
    repairs: list[float] = []
    reports = 0
    # Shuffled, so that a run that ends early has a fair sample.
    for link in random.Random(SEED).sample(links, settings.scaled(len(links))):
        for up, times in ((False, failures), (True, repairs)):
            changes = link_state(link, up)
            start = perf_counter()
            verdicts = verifier.apply(*changes, force=True), verifier.settle()
            times.append((perf_counter() - start) * 1000)
            reports += sum(len(verdict.violations) for verdict in verdicts)
        if sum(failures + repairs) > settings.patience * 1000:
            break
    columns = ("Rules", "Links", "Mean ms", "Most ms", "Mean ms a repair", "Violations reported")
    count = f"{len(failures)} of {len(links)}"
    whole = updated and len(failures) == len(links) and full_size(trace, verifier.rule_count)
    return Table(
        "Loops and black holes, after the updates.",
        columns,
        [(verifier.rule_count, count, mean(failures), max(failures), mean(repairs), reports)],
        [Target("Link failure: mean ms", mean(failures), 50, whole=whole)],
    )


def growth(settings: Settings) -> Table:
    """The same BGP updates at a tenth, one and ten times the rules."""
    base = yardstick(settings)
    columns = ("Rules", "Rules at the end", "FIB changes", "Mean µs", "Over baseline", "Over the row above")
    table = Table(f"Loops and black holes. The baseline took {base:.2f} µs.", columns)
    last_rules, last = 0, None
    for size in (0.1, 1, 10):
        trace, config = open_route_views(settings, size)
        verifier = start_verifier(trace, config)
        rules = verifier.rule_count
        timing = time_updates(verifier, fib_changes(trace, settings), settings.patience)
        ratio = timing.mean / last.mean if last else None
        table.rows.append((rules, verifier.rule_count, timing.count, timing.mean, timing.mean / base, ratio))
        if last:
            whole = timing.whole and last.whole and full_size(trace, rules, size)
            name = f"Growth: an update at {rules:,} rules over one at {last_rules:,}"
            table.targets.append(Target(name, ratio, 2, whole=whole))
        last_rules, last = rules, timing
    return table
