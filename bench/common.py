"""What the experiments share: their settings, the timed loop, and running the command as a user does."""

import json
import os
import subprocess
import sys
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from time import perf_counter
from typing import Any

from veriproxy import Verifier
from veriproxy.formats.batch import Batch
from veriproxy.replay.run import percentile

ROOT = Path(__file__).resolve().parent.parent
SEED = 0


class BenchError(Exception):
    """An experiment can't be run, for a reason that needs no traceback."""


@dataclass(frozen=True, slots=True)
class Settings:
    """The command's options."""

    scale: float
    rounds: int
    patience: float  # seconds
    peer: tuple[str, ...]
    ribs: tuple[Path, ...]
    updates: Path | None

    def scaled(self, size: int, least: int = 1) -> int:
        return max(least, round(size * self.scale))


@dataclass(frozen=True, slots=True)
class Timing:
    """Of one run of updates. Times are in microseconds."""

    updates: int
    mean: float
    p99: float
    p9999: float
    settle: float  # the one check of black holes at the end; in the mean, but not in the percentiles
    reports: int  # verdicts that said something
    whole: bool  # False if patience ran out first

    @property
    def count(self) -> int | str:
        """For a table."""
        return self.updates if self.whole else f"first {self.updates:,}"


def public(*parts: str) -> Path:
    """A path in the public data: $VERIPROXY_DATA, else ../shared/data."""
    path = Path(os.environ.get("VERIPROXY_DATA") or ROOT.parent / "shared" / "data", *parts)
    if not path.exists():
        raise BenchError(f"{path} is missing; set VERIPROXY_DATA to the folder of public data")
    return path.resolve()


def time_updates(verifier: Verifier, batches: Iterable[Batch], patience: float) -> Timing:
    """Times what `veriproxy replay` does, but gives up after `patience` seconds of it."""
    seconds, updates, reports, whole = 0.0, 0, 0, True
    for batch in batches:
        if seconds > patience:
            whole = False
            break
        start = perf_counter()
        reports += len(verifier._apply_records(batch.records))
        seconds += perf_counter() - start
        updates += batch.updates
    if not updates:
        raise BenchError("the workload has no updates")
    start = perf_counter()
    verdict = verifier.settle()
    settle = perf_counter() - start
    reports += bool(verdict.violations or verdict.resolved)
    if verifier.errors:
        raise BenchError(f"an invariant failed instead of checking: {', '.join(verifier.errors)}")
    latencies = verifier._latencies()
    p99, p9999 = (percentile(latencies, percent) / 1000 for percent in (99, 99.99))
    return Timing(updates, (seconds + settle) / updates * 1e6, p99, p9999, settle * 1e6, reports, whole)


def veriproxy(*arguments: object, timeout: float | None = None) -> tuple[dict[str, Any], float]:
    """The command's JSON, and the seconds that its process took."""
    start = perf_counter()
    command = [sys.executable, "-m", "veriproxy", *map(str, arguments), "--json"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=timeout)
    seconds = perf_counter() - start
    if not done.stdout:
        raise BenchError(f"veriproxy {arguments[0]} ended with status {done.returncode}: {done.stderr}")
    report = json.loads(done.stdout)
    if report["errors"]:
        raise BenchError(f"an invariant failed instead of checking: {', '.join(report['errors'])}")
    return report, seconds
