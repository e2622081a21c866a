"""The API's JSON for what a Verifier holds. The proxy and `check --html` share it. Call these in a job."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

from veriproxy.model.change import Knowledge, KnowledgeChange, LinkChange
from veriproxy.model.topology import Link, Port, PortFlag, Topology
from veriproxy.report.json import _port_json, finding_json, outcome_json
from veriproxy.report.text import _most_telling
from veriproxy.verify import browse
from veriproxy.verify.verdict import Finding, Outcome, TracedHop
from veriproxy.verify.verifier import Verifier

Json = dict[str, Any]

MOST_ITEMS = 200  # of each list in a violation or an outcome
MOST_TEXT = 10_000  # characters of a message or a change
_MOST_RULES = 2000  # along one path

_STATE = int(PortFlag.PRESENT | PortFlag.ADMIN_DOWN | PortFlag.LINK_DOWN)
_UP = int(PortFlag.PRESENT)


def time_json(seconds: float | None) -> str | None:
    """As in the events file."""
    return (
        None if seconds is None else datetime.fromtimestamp(seconds, UTC).isoformat(timespec="microseconds")
    )


def clipped(text: object) -> str:
    whole = str(text)
    return whole if len(whole) <= MOST_TEXT else whole[:MOST_TEXT] + "..."


def brief_json(finding: Finding) -> Json:
    """What can be said of a violation without working out its packets."""
    return {
        "id": finding.id,
        "invariant": finding.invariant,
        "message": clipped(finding.message),
        "certain": finding.certain,
        "example": str(finding.example),
        "switch": None if finding.change is None else finding.change.switch,
        "change": None if finding.change is None else clipped(finding.change),
    }


def violation_json(finding: Finding) -> Json:
    """The shape that every command uses, with its lists cut short, and `truncated` if any was."""
    short = replace(finding, path=shortened(finding.path), entries=finding.entries[:MOST_ITEMS])
    shape: Json = finding_json(short)
    packets = [{**term, "except": term["except"][:MOST_ITEMS]} for term in shape["packets"][:MOST_ITEMS]]
    whole = packets == shape["packets"] and (short.path, short.entries) == (finding.path, finding.entries)
    more = {"packets": packets, "back_at": finding.back_at, "truncated": not whole}
    return shape | brief_json(finding) | more


def trace_json(outcomes: Sequence[Outcome]) -> Json:
    """Of too many copies, the shortest way to each ending is kept."""
    kept = outcomes if len(outcomes) <= MOST_ITEMS else _most_telling(list(outcomes))[0][:MOST_ITEMS]
    short = [replace(outcome, hops=shortened(outcome.hops)) for outcome in kept]
    return {
        "outcomes": [
            outcome_json(one) | {"cause": one.cause or None, "back_at": one.back_at} for one in short
        ],
        "truncated": short != list(outcomes),
    }


def shortened(path: Sequence[TracedHop]) -> tuple[TracedHop, ...]:
    hops = path[:MOST_ITEMS]
    each = min(MOST_ITEMS, _MOST_RULES // max(len(hops), 1))
    return tuple(replace(hop, rules=hop.rules[:each]) for hop in hops)


def invariants_json(verifier: Verifier) -> list[Json]:
    """What is checked, so that "no violations" can say of what."""
    checks = dict.fromkeys((ledger.check.name, ledger.check.policy.action) for ledger in verifier._ledgers)
    return [{"name": name, "action": action.value} for name, action in checks]


def network_json(verifier: Verifier, topology: Topology, port_names: Mapping[str, Mapping[int, str]]) -> Json:
    """The switches, links and hosts. A link that `topology` lacks was discovered."""
    setup = browse.setup(verifier)
    knowledge = {change.switch: change.knowledge for change in setup if isinstance(change, KnowledgeChange)}
    up = {
        name: {number: flags & _STATE == _UP for number, flags in sorted(verifier._engine.ports(index))}
        for name, index in verifier._network.ids.items()
    }
    switches = [
        {
            "name": name,
            "datapath_id": datapath_json(topology.switches.get(name)),
            "state": knowledge.get(name, Knowledge.KNOWN).name.lower(),
            "cause": verifier._network.doubts.get(name) or None if name in knowledge else None,
            "rules": count,
            "ports": [
                {"port": _port_json(number), "name": port_names.get(name, {}).get(number), "up": is_up}
                for number, is_up in up[name].items()
            ],
        }
        for name, count in browse.rule_counts(verifier).items()
    ]
    configured = {(link.source, link.target) for link in topology.links}
    links = [
        {
            "ports": [str(port) for port in ends],
            "one_way": one_way,
            "up": all(up[port.switch].get(port.number, False) for port in ends),
            "discovered": ends not in configured and ends[::-1] not in configured,
        }
        for ends, one_way in _paired([change.link for change in setup if isinstance(change, LinkChange)])
    ]
    hosts = [
        {"name": host.name, "at": str(host.at), "ip": host.ip, "mac": host.mac, "vlan": host.vlan}
        for host in topology.hosts
    ]
    return {"switches": switches, "links": links, "hosts": hosts}


def datapath_json(datapath_id: int | None) -> str | None:
    return None if datapath_id is None else f"{datapath_id:016x}"


def _paired(links: Sequence[Link]) -> Iterator[tuple[tuple[Port, Port], bool]]:
    """The ends of each link, and whether it is one-way. Two directions make one link."""
    directions = dict.fromkeys((link.source, link.target) for link in links)
    for source, target in directions:
        one_way = (target, source) not in directions
        if one_way or source < target:
            yield (source, target), one_way


def latency_json(histogram: Sequence[tuple[int, int]], total_ns: int) -> Json:
    """From the engine's buckets: each one's bound in nanoseconds, and its count."""
    count = sum(number for _, number in histogram)

    def quantile(share: float) -> float | None:
        seen = 0
        for bound, number in histogram:
            if (seen := seen + number) >= share * count:
                return bound / 1000
        return None

    return {
        "count": count,
        "mean_us": round(total_ns / count / 1000, 3) if count else None,
        "p50_us": quantile(0.5),
        "p99_us": quantile(0.99),
        "max_us": quantile(1),
        "buckets": [[bound / 1000, number] for bound, number in histogram],
    }
