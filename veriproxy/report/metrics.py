"""Metrics as plain values, the bound on their labels, and their text for Prometheus."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from itertools import accumulate
from typing import TYPE_CHECKING, Protocol, runtime_checkable

from veriproxy.report.escape import printable

if TYPE_CHECKING:
    from prometheus_client.core import Metric as Family

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
MOST_VALUES = 1000  # of one label of one metric
LONGEST_VALUE = 200  # characters
OTHERS = "all others"  # stands for the values past the bound; no switch's name has a space

_PREFIX = "veriproxy_"
# In nanoseconds, from a microsecond to ten seconds.
_BUCKETS = (*(step * 10**power for power in range(2, 9) for step in (10, 25, 50)), 10**10)
_STEP_BITS = 5  # VP_STEP_BITS


class Kind(Enum):
    COUNTER = auto()
    GAUGE = auto()


@dataclass(frozen=True, slots=True)
class Metric:
    """`name` lacks the prefix. `samples` is by the values of `labels`, of which the first to come are kept.

    Those past the bound are added up, so a metric with labels has to be one whose sum means something.
    """

    name: str
    kind: Kind
    help: str
    labels: tuple[str, ...]
    samples: Mapping[tuple[str, ...], float]

    @classmethod
    def single(cls, name: str, kind: Kind, help: str, value: float) -> "Metric":
        return cls(name, kind, help, (), {(): value})

    @classmethod
    def by(cls, label: str, name: str, kind: Kind, help: str, values: Mapping[str, float]) -> "Metric":
        return cls(name, kind, help, (label,), {(key,): value for key, value in values.items()})


@dataclass(frozen=True, slots=True)
class Durations:
    """One of the engine's histograms: upper bounds with counts, and the total. All are in nanoseconds."""

    name: str
    help: str
    counts: list[tuple[int, int]]
    total: int


@runtime_checkable
class Measured(Protocol):
    """An observer of the network that has this method is asked at each scrape.

    It is called on the event loop, perhaps while a job runs, so it must not touch the model.
    """

    def metrics(self) -> Iterable[Metric | Durations]: ...


def exposition(metrics: Iterable[Metric | Durations]) -> bytes:
    """Prometheus's text format, with the process's own metrics."""
    from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
    from prometheus_client.registry import Collector

    class Given(Collector):
        def collect(self) -> Iterator["Family"]:
            return (_family(one) if isinstance(one, Metric) else _histogram(one) for one in metrics)

    registry = CollectorRegistry(auto_describe=False)
    registry.register(Given())
    ProcessCollector(namespace=_PREFIX.rstrip("_"), registry=registry)
    return generate_latest(registry)


def _family(metric: Metric) -> "Family":
    from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

    kind = CounterMetricFamily if metric.kind is Kind.COUNTER else GaugeMetricFamily
    family = kind(_PREFIX + metric.name, metric.help, labels=metric.labels)
    for values, number in _bounded(metric).items():
        family.add_metric(values, number)
    return family


def _bounded(metric: Metric) -> dict[tuple[str, ...], float]:
    """Samples whose labels come out alike are added up, since Prometheus drops a series that comes twice."""
    spellings: list[dict[str, str]] = [{} for _ in metric.labels]
    samples: dict[tuple[str, ...], float] = {}
    for values, number in metric.samples.items():
        key = tuple(_spell(value, known) for value, known in zip(values, spellings, strict=True))
        samples[key] = samples.get(key, 0) + number
    return samples


def _spell(value: str, known: dict[str, str]) -> str:
    if value not in known and len(known) < MOST_VALUES:
        known[value] = printable(value)[:LONGEST_VALUE]
    return known.get(value, OTHERS)


def _histogram(durations: Durations) -> "Family":
    from prometheus_client.core import HistogramMetricFamily

    counts = [0] * (len(_BUCKETS) + 1)
    for bound, count in durations.counts:
        # The engine cuts its last bound down to the longest time so far. Taken as it is, that bucket could
        # move up past one of ours later, whose counter would then fall.
        whole = bound | (1 << max(bound.bit_length() - _STEP_BITS - 1, 0)) - 1
        counts[bisect_left(_BUCKETS, whole)] += count
    limits = [*(repr(bucket / 1e9) for bucket in _BUCKETS), "+Inf"]
    buckets = list(zip(limits, accumulate(counts), strict=True))
    return HistogramMetricFamily(_PREFIX + durations.name, durations.help, buckets, durations.total / 1e9)
