"""The proxy between a fast controller and switches that cost nothing: throughput, delay and memory."""

from collections import defaultdict
from contextlib import ExitStack
from itertools import cycle, islice
from statistics import median, quantiles

from bench import fat_tree
from bench.common import Settings
from bench.proxy_bed import Bed, simulated
from bench.proxy_routes import Prefix, Routing, tree
from bench.proxy_ways import Way, laboratory, ratio, take_turns
from bench.results import Table, Target

PREFIXES = 2_500  # on each of the fat-tree's 80 switches
EXCHANGES = 500  # in one round of `delay`
CONNECTIONS, CHANGES = 1_000, 10_000_000
_STEP, _KEPT = 50, 4  # in `memory`, a step adds so many prefixes, and they stay for so many steps


class Churn:
    """One round on the fat-tree: every route is added, replaced by the next shortest one, and deleted."""

    def __init__(self, settings: Settings) -> None:
        self.routing = routing = Routing(fat_tree.topology())
        self.prefixes = prefixes = routing.prefixes(settings.scaled(PREFIXES))
        self.routes = len(prefixes) * len(routing.ids)
        self.phases = {
            "add": routing.adds(prefixes),
            "replace": routing.adds(prefixes, turn=1),
            "delete": routing.deletes(prefixes),
        }

    def run(self, bed: Bed) -> dict[str, float]:
        """The seconds of each phase, and as "cpu" those that the middle worked, in the pauses too."""
        seconds = {"cpu": 0.0}
        for phase, streams in self.phases.items():
            before = bed.middle.cpu_seconds()
            seconds[phase] = bed.peers.deliver(streams)
            bed.middle.rest()
            seconds["cpu"] += bed.middle.cpu_seconds() - before
            if phase == "replace":
                bed.prove_verified(self.prefixes[-1])
        return seconds

    def rate(self, seconds: dict[str, float]) -> float:
        """FlowMods a second, over all the phases."""
        return len(self.phases) * self.routes / sum(seconds[phase] for phase in self.phases)


@laboratory()
def throughput(settings: Settings) -> Table:
    """Verified FlowMods a second through the proxy."""
    churn, details = Churn(settings), defaultdict(list)
    with ExitStack() as stack:
        beds = {way: stack.enter_context(simulated(way, churn.routing, settings)) for way in Way}

        def measure(way: Way) -> float:
            details[way].append(churn.run(beds[way]))
            return churn.rate(details[way][-1])

        rates = take_turns(settings.rounds, list(Way), measure)
        alarms = beds[Way.PROXY].middle.count("alarm")
    table = Table(
        f"FlowMods a second: {churn.routes:,} in each phase, on 80 switches. Medians of {settings.rounds} "
        f"rounds. The proxy raised {alarms:,} alarms.",
        ("Way", "Add", "Replace", "Delete", "All", "Slowest round", "Over the relay", "CPU µs a FlowMod"),
    )
    for way in Way:
        phases = [round(churn.routes / median(one[phase] for one in details[way])) for phase in churn.phases]
        cpu = median(one["cpu"] for one in details[way]) / churn.routes / len(churn.phases) * 1e6
        overall = round(median(rates[way])), round(min(rates[way])), ratio(rates, way, Way.RELAY)
        table.rows.append((way.value, *phases, *overall, cpu or None))
    name, whole = "Proxy: verified FlowMods a second", settings.scale == 1
    table.targets.append(Target(name, median(rates[Way.PROXY]), 200_000, at_least=True, whole=whole))
    return table


@laboratory()
def delay(settings: Settings) -> Table:
    """The time that the proxy adds to a FlowMod and a barrier."""
    churn, count, rounds = Churn(settings), settings.scaled(EXCHANGES, least=10), 6 * settings.rounds
    routing = churn.routing
    times: dict[Way, list[float]] = {way: [] for way in Way}
    # Each FlowMod moves a route of a switch that has a choice, so that it does change the model.
    moves = [
        {number: new}
        for turn in (1, 0)
        for prefix in churn.prefixes[: count * rounds // 50 + 1]
        for (number, new), (_, old) in zip(
            routing.routes(prefix, turn), routing.routes(prefix, 1 - turn), strict=True
        )
        if new != old
    ]
    with ExitStack() as stack:
        beds = {way: stack.enter_context(simulated(way, routing, settings)) for way in Way}
        supply = {way: cycle(moves) for way in Way}
        for bed in beds.values():
            bed.peers.deliver(churn.phases["add"])
            bed.middle.rest()

        def measure(way: Way) -> float:
            times[way] += [beds[way].peers.deliver(move) * 1e6 for move in islice(supply[way], count)]
            return float(median(times[way][-count:]))

        medians = take_turns(rounds, list(Way), measure)
        beds[Way.PROXY].prove_verified(churn.prefixes[0])
    added = {
        way: [time - direct for time, direct in zip(medians[way], medians[Way.DIRECT], strict=True)]
        for way in Way
    }
    over = {way: median(added[way]) / median(added[Way.RELAY]) for way in Way}
    return Table(
        f"From sending a FlowMod and a barrier to the reply, with {churn.routes:,} rules on 80 switches. "
        f"Medians of {rounds} rounds of {count:,}.",
        ("Way", "µs", "99% µs", "Added µs", "Over what the relay adds"),
        [
            (way.value, median(medians[way]), quantiles(times[way], n=100)[-1], median(added[way]), over[way])
            for way in Way
        ],
        [Target("Proxy: added delay over the relay's", over[Way.PROXY], 1.5, whole=settings.scale == 1)],
    )


@laboratory()
def memory(settings: Settings) -> Table:
    """The proxy's memory, with 1,000 connections and 10 million changes."""
    routing = Routing(tree(settings.scaled(CONNECTIONS, least=3)))
    each_step = 2 * _STEP * len(routing.ids)
    tenth = -(-settings.scaled(CHANGES) // each_step // 10)  # steps
    prefixes = routing.prefixes((_KEPT + 10 * tenth) * _STEP)
    batches = [prefixes[at : at + _STEP] for at in range(0, len(prefixes), _STEP)]
    table = Table(
        f"Resident memory with {len(routing.ids):,} switches, each of which keeps {_KEPT * _STEP} routes. "
        "No prefix is used twice.",
        ("Moment", "Changes", "Relay MB", "Proxy MB"),
    )
    with simulated(Way.RELAY, routing, settings) as relay, simulated(Way.PROXY, routing, settings) as proxy:

        def sample(moment: str, steps: int) -> float:
            proxy.middle.rest()
            megabytes = proxy.middle.megabytes()
            table.rows.append((moment, steps * each_step, relay.middle.megabytes(), megabytes))
            return megabytes

        def step(new: list[Prefix], old: list[Prefix]) -> None:
            adds, deletes = routing.adds(new), routing.deletes(old)
            for bed in (relay, proxy):
                bed.peers.deliver({number: adds.get(number, b"") + deletes[number] for number in deletes})

        sample("connected", 0)
        step(prefixes[: _KEPT * _STEP], [])
        sample("routes installed", 0)
        sizes = []
        for done, (new, old) in enumerate(zip(batches[_KEPT:], batches, strict=False), 1):
            step(new, old)
            if done % tenth == 0:
                sizes.append(sample("changing", done))
        proxy.prove_verified(prefixes[-1])
    name = "Proxy: most memory in the last half of the changes, over that at a fifth"
    table.targets.append(Target(name, max(sizes[5:]) / sizes[1], 1.05, whole=settings.scale == 1))
    return table
