"""The timed update loop."""

import re
import resource
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from time import perf_counter_ns

from veriproxy.formats.config import Config
from veriproxy.formats.network import miss_changes
from veriproxy.replay.source import Trace
from veriproxy.verify.verdict import Finding, Verdict
from veriproxy.verify.verifier import Verifier

BATCH = 4096  # updates; bounds the memory that records take
KEPT = 20  # how many blocked changes, and how many violations that ended, a result holds


@dataclass(frozen=True, slots=True)
class Result:
    """What a replay measured and found. Times are in microseconds."""

    updates: int
    mean_us: float
    p50_us: float
    p99_us: float
    max_us: float
    violations: tuple[Finding, ...]  # standing at the end
    blocked: int
    resolved: int
    first_blocked: tuple[Finding, ...]
    first_resolved: tuple[Finding, ...]


class _Tally:
    def __init__(self) -> None:
        self.blocked = self.resolved = 0
        self.first_blocked: list[Finding] = []
        self.first_resolved: list[Finding] = []

    def add(self, verdict: Verdict) -> None:
        if verdict.blocked:
            self.blocked += 1
            self.first_blocked += verdict.violations[: KEPT - len(self.first_blocked)]
        self.resolved += len(verdict.resolved)
        self.first_resolved += verdict.resolved[: KEPT - len(self.first_resolved)]


def start_verifier(trace: Trace, config: Config) -> Verifier:
    """A Verifier that holds the network as it is before the trace's first update."""
    verifier = Verifier(config.topology, config.policies, plugins=config.plugins)
    verifier.load([*trace.start(), *miss_changes(config, config.topology.switches)])
    return verifier


def replay(trace: Trace, verifier: Verifier, stop_after: int | None = None) -> Result:
    """Judges each update as a transaction of its own. The clock stops only while records are made."""
    tally = _Tally()
    elapsed = count = 0
    for batch in trace.batches(verifier._switch_id, sys.maxsize if stop_after is None else stop_after, BATCH):
        count += batch.updates
        start = perf_counter_ns()
        for verdict in verifier._apply_records(batch.records):
            tally.add(verdict)
        elapsed += perf_counter_ns() - start
    start = perf_counter_ns()
    tally.add(verifier.settle())
    elapsed += perf_counter_ns() - start

    latencies = verifier._latencies()
    return Result(
        updates=count,
        mean_us=elapsed / count / 1000 if count else 0.0,
        p50_us=percentile(latencies, 50) / 1000,
        p99_us=percentile(latencies, 99) / 1000,
        max_us=percentile(latencies, 100) / 1000,
        violations=verifier.violations,
        blocked=tally.blocked,
        resolved=tally.resolved,
        first_blocked=tuple(tally.first_blocked),
        first_resolved=tuple(tally.first_resolved),
    )


def percentile(histogram: Sequence[tuple[int, int]], percent: int) -> int:
    """The lowest bound that at least `percent` of the samples are within, from (upper bound, count) pairs."""
    total, seen = sum(count for _, count in histogram), 0
    for bound, count in histogram:
        seen += count
        if count and seen * 100 >= total * percent:
            return bound
    return 0


def peak_rss_mb() -> float:
    """The most memory that this process has held, in millions of bytes."""
    # Linux's getrusage starts from the parent's peak, so its own count is the better one.
    with suppress(OSError):
        if found := re.search(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text()):
            return int(found[1]) * 1024 / 1e6
    return (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    )
