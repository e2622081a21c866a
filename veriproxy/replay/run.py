"""The timed update loop."""

import re
import resource
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence, Sized
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from time import perf_counter_ns, time

from veriproxy.formats.batch import Batch
from veriproxy.formats.config import Config
from veriproxy.formats.network import miss_changes
from veriproxy.formats.ports import missing_port
from veriproxy.model.records import pack, transactions
from veriproxy.model.topology import Port
from veriproxy.replay.bgp import BgpTrace
from veriproxy.replay.progress import Meter, silent
from veriproxy.replay.source import Trace
from veriproxy.verify.verdict import Finding, Verdict
from veriproxy.verify.verifier import Verifier

BATCH = 4096  # updates; bounds the memory that records take
KEPT = 20  # how many blocked changes, and how many violations that ended, a result holds
SAMPLE = 500  # the most updates whose affected classes a result holds
_SIGNIFICANT_BITS = 6  # of a time in a histogram

Listener = Callable[[Verdict, float], None]  # takes a verdict, and its time in seconds since 1970


@dataclass(frozen=True, slots=True)
class Result:
    """What a replay measured and found. Times are in microseconds."""

    updates: int
    mean_us: float
    p50_us: float
    p99_us: float
    p9999_us: float
    max_us: float
    settle_us: float  # the final settling: part of the mean, but of no single update's time
    latencies: tuple[tuple[int, int], ...]  # a histogram: the upper bound in nanoseconds, and the count
    classes: tuple[int, ...]  # how many each sampled update affected
    violations: tuple[Finding, ...]  # standing at the end
    blocked: int
    resolved: int
    first_blocked: tuple[Finding, ...]
    first_resolved: tuple[Finding, ...]
    passing: int  # alarms that are about a change itself, and so never stand
    first_passing: tuple[Finding, ...]
    errors: Mapping[str, int]  # how often each invariant has raised an exception


class Tally:
    """What the verdicts of a replay add up to."""

    def __init__(self, verifier: Verifier) -> None:
        self._verifier = verifier
        self._transient = verifier._transient_names()
        self.updates = self.blocked = self.resolved = self.passing = 0
        self.first_passing: list[Finding] = []
        self.first_blocked: list[Finding] = []
        self.first_resolved: list[Finding] = []

    def add(self, verdict: Verdict) -> None:
        if verdict.blocked:
            self.blocked += 1
            self.first_blocked += verdict.violations[: KEPT - len(self.first_blocked)]
        elif self._transient:
            passing = [one for one in verdict.violations if one.invariant in self._transient]
            self.passing += len(passing)
            self.first_passing += passing[: KEPT - len(self.first_passing)]
        self.resolved += len(verdict.resolved)
        self.first_resolved += verdict.resolved[: KEPT - len(self.first_resolved)]

    def result(
        self,
        nanoseconds: int,
        latencies: Sequence[tuple[int, int]],
        classes: Sequence[int],
        violations: tuple[Finding, ...],
        settling: int = 0,
    ) -> Result:
        """`nanoseconds` is the updates' time, and `settling` what the final settling adds to it."""
        return Result(
            updates=self.updates,
            mean_us=(nanoseconds + settling) / self.updates / 1000 if self.updates else 0.0,
            p50_us=percentile(latencies, 50) / 1000,
            p99_us=percentile(latencies, 99) / 1000,
            p9999_us=percentile(latencies, 99.99) / 1000,
            max_us=percentile(latencies, 100) / 1000,
            settle_us=settling / 1000,
            latencies=tuple(latencies),
            classes=tuple(classes),
            violations=violations,
            blocked=self.blocked,
            resolved=self.resolved,
            first_blocked=tuple(self.first_blocked),
            first_resolved=tuple(self.first_resolved),
            passing=self.passing,
            first_passing=tuple(self.first_passing),
            errors=self._verifier.errors,
        )


class ClassSample:
    """Counts the classes that evenly spaced updates affect. It thins out as the trace turns out longer."""

    def __init__(self, verifier: Verifier, trace: Sized, stop_after: int | None) -> None:
        self.counts: list[int] = []
        self._verifier = verifier
        self._stride = min(len(trace), stop_after or len(trace)) // SAMPLE + 1
        self._position = 0

    def split(self, records: bytes) -> Iterator[bytes]:
        """The records in runs. Each must be applied before the next is asked for, whose first is counted."""
        run: list[bytes] = []
        for update in transactions(records):
            if self._position % self._stride == 0:
                yield b"".join(run)
                run = []
                self.counts.append(self._verifier._affected_class_count(update))
                if len(self.counts) > SAMPLE:
                    self.counts, self._stride = self.counts[::2], self._stride * 2
            run.append(update)
            self._position += 1
        yield b"".join(run)


def start_verifier(trace: Trace, config: Config, meter: Meter = silent) -> Verifier:
    """A Verifier that holds the network as it is before the trace's first update."""
    verifier = Verifier(config.topology, config.policies, plugins=config.plugins)

    def require(port: Port) -> None:
        if trace.names.is_listed(port.switch) and port.number not in (
            known := trace.names.named(port.switch)
        ):
            raise missing_port(port, (Port(port.switch, number) for number in known))

    verifier._check_ports(require)

    def records() -> Iterator[bytes]:
        changes = (*trace.start(), *miss_changes(config, config.topology.switches))
        yield b"".join(pack(change, verifier._switch_id) for change in changes)
        for batch in trace.table(verifier._switch_id) if isinstance(trace, BgpTrace) else ():
            yield batch.records
            meter("Loading the table", batch.progress)
        meter("Checking the table", 0)

    verifier._load_records(records())
    return verifier


def metered_batches(
    trace: Trace, switch_id: Callable[[str], int], stop_after: int | None, meter: Meter
) -> Iterator[Batch]:
    """The meter moves when the caller comes back for another batch."""
    limit, count = sys.maxsize if stop_after is None else stop_after, 0
    meter("Replaying", 0)
    for batch in trace.batches(switch_id, limit, BATCH):
        yield batch
        count += batch.updates
        meter("Replaying", max(batch.progress, count / limit))


def replay(
    trace: Trace,
    verifier: Verifier,
    stop_after: int | None = None,
    *,
    meter: Meter = silent,
    count_classes: bool = False,
    listener: Listener | None = None,
) -> Result:
    """Judges each update as a transaction of its own. Only that and the final settling are timed."""
    tally = Tally(verifier)
    sample = ClassSample(verifier, trace, stop_after)
    elapsed = 0

    def tell(verdicts: Sequence[Verdict]) -> None:
        if listener:
            for verdict in verdicts:
                listener(verdict, time())

    tell([Verdict(False, verifier.violations)] if listener else [])
    for batch in metered_batches(trace, verifier._switch_id, stop_after, meter):
        tally.updates += batch.updates
        for records in sample.split(batch.records) if count_classes else (batch.records,):
            start = perf_counter_ns()
            for verdict in (verdicts := verifier._apply_records(records)):
                tally.add(verdict)
            elapsed += perf_counter_ns() - start
            tell(verdicts)
    start = perf_counter_ns()
    tally.add(settled := verifier.settle())
    settling = perf_counter_ns() - start
    tell([settled])
    return tally.result(elapsed, verifier._latencies(), sample.counts, verifier.violations, settling)


def bucket_of(nanoseconds: int) -> int:
    """The upper bound of a time's place in a histogram."""
    return nanoseconds | (1 << max(nanoseconds.bit_length() - _SIGNIFICANT_BITS, 0)) - 1


def percentile(histogram: Sequence[tuple[int, int]], percent: float) -> int:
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
