"""Runs one search from a plan to a result."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import MISSING, dataclass, fields, replace
from pathlib import Path
from traceback import extract_tb
from uuid import uuid4

from veriproxy.errors import InputError
from veriproxy.explore.findings import saved
from veriproxy.explore.findings.counterexample import Counterexample
from veriproxy.explore.findings.ending import Route, shorten
from veriproxy.explore.findings.playback import UNREPEATABLE, tell
from veriproxy.explore.findings.shrink import SECONDS
from veriproxy.explore.plan import Plan
from veriproxy.explore.product import Product
from veriproxy.explore.properties.selection import EXCEPTION
from veriproxy.explore.result import Result
from veriproxy.explore.search.alarm import Overdue, alarm
from veriproxy.explore.search.graph import search
from veriproxy.explore.search.system import Remark, Weight
from veriproxy.explore.search.tally import Stop, Stopped, Tally, no_collection
from veriproxy.explore.search.walks import walk
from veriproxy.explore.strategies import Strategy
from veriproxy.explore.world import Discover, Fail, Move

INTERRUPTED = "it was interrupted"

_MOST_SHORTENED = 10
_LONGEST_CYCLE = 1000
_GRACE = 3.0  # seconds past the time limit, after which a handler that hasn't returned is interrupted


@dataclass(frozen=True, slots=True)
class Method:
    """How to search."""

    reduce: bool
    walks: int
    seed: int
    workers: int
    scheduler: str | None

    @property
    def spreads(self) -> bool:
        return bool(self.scheduler) or self.workers > 1


def run(plan: Plan, method: Method, tally: Tally, folder: Path | None) -> Result:
    walking, limit = Strategy.RANDOM in plan.strategies, tally.limits.seconds
    reduce = method.reduce and not walking
    notes: list[str] = []
    product, stop, torn = None, None, True  # torn: it may have ended in the middle of a step
    try:
        with alarm(limit and limit + _GRACE), no_collection():
            product = Product(plan)
            if reduce and product.irreducible:
                reduce = False
                notes.append(f"partial-order reduction was off, because {product.irreducible}")
            if method.spreads:
                _spread(plan, product, method, tally, reduce)
            elif walking:
                walk(product, tally, method.seed, range(method.walks), set())
            else:
                search(product, tally, reduce)
        torn = False
    except Stopped as stopped:
        stop, torn = stopped.why, False
    except KeyboardInterrupt as interruption:
        stop = Stop.TIME if isinstance(interruption, Overdue) else Stop.INTERRUPT
        notes += _whereabouts(interruption, product.world.files if product else [plan.app])
    except MemoryError:
        stop = Stop.MEMORY
    seconds = tally.seconds
    tally.record(product.caveats() if product else (), tuple)
    notes += (remark.message for remark, _ in tally.remarks(Weight.NOTE))
    notes += _left_out(plan)
    if product and tally.endless:
        notes += _cycle(product, tally.way_to_endless)

    violations = []
    if product and (found := tally.remarks(Weight.VIOLATION)):
        violations = _counterexamples(plan, method, Product(plan) if torn else product, found)
    if product and violations and folder:
        digest = saved.app_digest(product.world.files)
        try:
            violations = [saved.save(one, saved.record(one, plan, digest), folder) for one in violations]
        except OSError as error:
            notes.append(f"the findings could not be saved in {folder}: {error.strerror}")
    return Result(
        states=tally.states,
        transitions=tally.transitions,
        seconds=seconds,
        violations=tuple(violations),
        incomplete=tuple(_shortfalls(plan, method, tally, stop)),
        doubts=tuple(f"{remark.name}: {remark.message}" for remark, _ in tally.remarks(Weight.DOUBT)),
        properties=(*plan.selection.names, EXCEPTION),
        bounds=_bounds(plan),
        notes=tuple(dict.fromkeys(notes)),
        reduced=reduce,
        depth=tally.depth,
    )


def _whereabouts(interruption: KeyboardInterrupt, files: Iterable[Path]) -> list[str]:
    """The app's line that was running, which may be one that waits for ever."""
    stack = (
        interruption.stack if isinstance(interruption, Overdue) else extract_tb(interruption.__traceback__)
    )
    own = {file.resolve() for file in files}
    places = [
        f"{one.name} ({Path(one.filename).name}:{one.lineno})" for one in stack if Path(one.filename) in own
    ]
    return [f"when the search stopped, the app was in {place}" for place in places[-1:]]


def _cycle(product: Product, way: tuple[str, ...]) -> list[str]:
    """The steps that a run repeats, after a way from which none ends."""
    pair = product.initial
    for name in way:
        pair = product.after(pair, name) or pair
    told: dict[object, str] = {}
    while pair not in told:
        moves = product.expand(pair).moves
        if len(told) > _LONGEST_CYCLE or not moves or not (taken := product.take(pair, moves[0][0])):
            return []
        told[pair], pair = str(taken[1][0] if taken[1] else moves[0][0]), taken[0]
    steps = list(told.values())[list(told).index(pair) :]
    return [f"a run that never ends repeats: {'; '.join(steps[:4])}" + "; ..." * (len(steps) > 4)]


def _spread(plan: Plan, product: Product, method: Method, tally: Tally, reduce: bool) -> None:
    from veriproxy.explore.search.pools import dask_workers, local_workers
    from veriproxy.explore.search.spread import Crew
    from veriproxy.explore.search.tasks import label_of
    from veriproxy.explore.shipping import pack

    name = uuid4().hex
    parcel = pack(plan, product.world.files if method.scheduler else None)
    with dask_workers(method.scheduler, name) if method.scheduler else local_workers(method.workers) as lanes:
        crew = Crew(lanes, name, parcel, label_of(product, product.initial), tally)
        if Strategy.RANDOM in plan.strategies:
            crew.walk(method.seed, method.walks)
        else:
            crew.search(reduce)


def _counterexamples(
    plan: Plan, method: Method, product: Product, found: list[tuple[Remark, tuple[str, ...]]]
) -> list[Counterexample]:
    routes = [Route(*pair) for pair in found]
    with suppress(KeyboardInterrupt):  # the long runs will do
        for at, route in enumerate(routes[:_MOST_SHORTENED]):
            with alarm(2 * SECONDS + _GRACE):
                routes[at] = shorten(product, route)
    product = Product(plan)  # so that a finding rests on nothing but the app and the steps
    told = []
    for remark, path, count in routes:
        if (story := tell(product, remark, path)) is None:
            hint = "Or a property keeps state outside run.memory"
            hint += ", or a worker lacks a file (list it under explore.files)" * bool(method.scheduler)
            raise InputError(
                f"the app behaves differently on replay: the search found {remark.name} ({remark.message}), "
                f"but the same {len(path)} steps don't lead there again. {UNREPEATABLE}. {hint}",
                str(plan.app),
            )
        if count is not None:
            story = replace(story, steps=story.steps[:count], rest=story.steps[count:])
        told.append(story)
    return told


def _shortfalls(plan: Plan, method: Method, tally: Tally, stop: Stop | None) -> Iterator[str]:
    limits = tally.limits
    if stop is Stop.VIOLATION:
        yield "it stopped after a violation; --all goes on to the end"
    elif stop is Stop.INTERRUPT:
        yield INTERRUPTED
    elif stop is Stop.TIME:
        yield f"it reached the time limit of {limits.seconds:g} s"
    elif stop is Stop.MEMORY:
        yield f"it reached the memory limit of {limits.megabytes:,.0f} MB"
    elif stop is Stop.STATES:
        yield f"it reached the limit of {limits.states:,} states"
    if tally.cut:
        yield f"runs were cut off at the depth limit of {limits.depth:,} steps"
    if tally.endless:
        yield f"from {tally.endless:,} states the run never ends, so nothing could be checked at its end"
    for strategy in sorted(plan.strategies):
        if strategy is Strategy.RANDOM:
            yield f"random walks ({method.walks:,}, with the seed {method.seed}) are a sample of the runs"
        else:
            yield f"the strategy {strategy} tries only some of the runs"
    if not plan.traffic.concolic and any(isinstance(step, Discover) for step in plan.scenario.steps):
        yield "concolic execution was off, so the scenario's `discover` steps sent nothing"


def _left_out(plan: Plan) -> list[str]:
    """What a reader may take to be explored unasked, and happens only in a scenario's steps."""
    scenario = plan.scenario
    kinds = {Discover: "discovered packets", Move: "host moves", Fail: "link failures"}
    absent = [text for kind, text in kinds.items() if not any(isinstance(s, kind) for s in scenario.steps)]
    absent += ["forged sources"] * (not scenario.spoof and kinds[Discover] not in absent)
    notes = [f"not explored: {', '.join([*absent, 'switches that reconnect'])}"]
    if not plan.topology.hosts:
        notes.append("the configuration has no hosts, so none sent a packet")
    if plan.selection.policies:
        notes.append("the invariants say nothing of what the app would do with packets that no host sent")
    return notes


def _bounds(plan: Plan) -> dict[str, object]:
    scenario = plan.scenario
    steps = [" ".join([type(step).__name__.lower(), *_settings(step)]) for step in scenario.steps]
    faults = {name: getattr(scenario, name) for name in ("burst", "lose", "duplicate", "reorder")}
    return {
        "steps": steps,
        "timers": scenario.timers,
        "expiry": scenario.expiry.name.lower(),
        **{name: count for name, count in faults.items() if count},
        **{name: "on" for name in ("arp", "spoof") if getattr(scenario, name)},
        **({} if scenario.idle_expiry else {"idle_expiry": "off"}),
        "concolic": "on" if plan.traffic.concolic else "off",
    }


def _settings(step: object) -> Iterator[str]:
    """A scenario step's values, but for those left at their defaults."""
    for field in fields(step):  # type: ignore[arg-type]
        value = getattr(step, field.name)
        if field.name == "count":
            yield f"x{value}"
        elif value != field.default:
            yield str(value) if field.default is MISSING else f"{field.name}={value}"
