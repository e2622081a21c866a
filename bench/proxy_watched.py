"""What it costs the proxy's throughput to have its status page open and its metrics scraped."""

import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from statistics import median

from bench.common import Settings
from bench.proxy_bed import simulated
from bench.proxy_simulated import Churn
from bench.proxy_ways import Middle, Way, laboratory, ratio, take_turns
from bench.results import Table, Target

# All that the page asks for at each refresh, and a scrape.
REQUESTS = (
    *("api/status", "api/network", "api/changes?limit=50", "api/faults?offset=0&limit=50&brief=true"),
    *("api/violations?offset=0&limit=50&brief=true", "api/refusals?offset=0&limit=50&brief=true"),
    "metrics",
)
POLL = 1.0  # seconds, as on the page
CYCLES = 3  # in a round, which must last for several polls
_ALONE, _WATCHED = "unwatched", "page and metrics"


@contextmanager
def _watching(proxy: Middle, polls: list[int]) -> Iterator[None]:
    """Appends the size of each poll's answers to `polls`."""
    over = threading.Event()

    def poll() -> None:
        while True:
            polls.append(sum(len(proxy.get(path)) for path in REQUESTS))
            if over.wait(POLL):
                return

    with ThreadPoolExecutor(1) as pool:
        polling = pool.submit(poll)
        try:
            yield
        finally:
            over.set()
        polling.result()


@laboratory()
def watched(settings: Settings) -> Table:
    """Throughput with the status page open and /metrics scraped."""
    churn, rounds = Churn(settings), 2 * settings.rounds
    count = CYCLES * len(churn.phases) * churn.routes
    polls: list[int] = []
    with simulated(Way.PROXY, churn.routing, settings) as bed:

        def measure(case: str) -> float:
            with _watching(bed.middle, polls) if case == _WATCHED else nullcontext():
                seconds = sum(map(bed.peers.deliver, CYCLES * list(churn.phases.values())))
            bed.middle.rest()
            return count / seconds

        churn.run(bed)  # this proves that it verifies, and gives the page a refusal to list
        rates = take_turns(rounds, [_ALONE, _WATCHED], measure)
    over = {case: ratio(rates, case, _ALONE) for case in rates}
    name, whole = "Proxy: throughput when watched, over unwatched", settings.scale == 1
    return Table(
        f"Medians of {rounds} rounds of {count:,} FlowMods, with {len(polls)} polls in all.",
        ("Case", "FlowMods a second", "Slowest round", "Fastest round", "Over unwatched"),
        [(case, *(round(pick(rates[case])) for pick in (median, min, max)), over[case]) for case in rates],
        [Target(name, over[_WATCHED], 0.95, at_least=True, whole=whole)],
    )
