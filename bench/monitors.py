"""Whether all that enters Stanford's backbone at a router crosses one of the two gateways."""

from dataclasses import replace
from statistics import mean
from time import perf_counter

from bench.common import Settings, public
from bench.results import Table
from veriproxy import Policy
from veriproxy.replay.run import BATCH, start_verifier
from veriproxy.replay.source import open_trace

GATEWAYS = ["bbra_rtr", "bbrb_rtr"]


def k_monitor(settings: Settings) -> Table:
    """The invariant `k_monitor` on Stanford's backbone."""
    trace, config = open_trace(public("networks", "stanford-noacl"))
    times: list[float] = []
    rules = violations = 0
    for router in sorted(trace.switches, reverse=True)[: settings.scaled(len(trace.switches))]:
        policy = Policy("k_monitor", options={"monitors": GATEWAYS, "from": router})
        verifier = start_verifier(trace, replace(config, policies=(policy,)))
        inserts = trace.batches(verifier._switch_id, settings.scaled(len(trace) // 2), BATCH)
        records = [batch.records for batch in inserts]
        start = perf_counter()
        violations += len(verifier._load_records(records).violations)
        times.append((perf_counter() - start) * 1000)
        rules = verifier.rule_count
        if sum(times) > settings.patience * 1000:
            break
    return Table(
        "Loading the rules and checking every class that enters at one router.",
        ("Rules", "Routers", "Mean ms", "Most ms", "Violations"),
        [(rules, f"{len(times)} of {len(trace.switches)}", mean(times), max(times), violations)],
    )
