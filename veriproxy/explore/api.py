"""The calls that a program or a test makes: explore an app, require it to be safe, replay a finding."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from enum import StrEnum
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

from veriproxy.errors import InputError, suggest
from veriproxy.explore.exploration import INTERRUPTED, Method, run
from veriproxy.explore.findings.playback import Replay, play_back
from veriproxy.explore.findings.saved import Saved, load
from veriproxy.explore.plan import Plan, Traffic, make_plan
from veriproxy.explore.product import Product
from veriproxy.explore.properties.invariants import VARIANT
from veriproxy.explore.properties.selection import EXCEPTION, Wanted
from veriproxy.explore.result import Result
from veriproxy.explore.search.tally import Limits, Tally, Until, megabytes_installed
from veriproxy.explore.strategies import SameFlow, Strategy, same_connection
from veriproxy.explore.world import Scenario

File = str | PathLike[str]
_Choice = TypeVar("_Choice", bound=StrEnum)

MAX_WORKERS = 256
DEPTH = 10_000  # steps; without a limit, one endless run would keep the search from all the others


def explore(
    app: File,
    config: File | None = None,
    *,
    properties: Iterable[Wanted] | None = None,
    scenario: Scenario | None = None,
    pings: int | None = None,
    packets: int | None = None,
    concolic: bool = True,
    reduce: bool = True,
    strategies: Iterable[str] = (),
    burst: int | None = None,
    same_flow: SameFlow | None = None,
    walks: int | None = None,
    seed: int = 0,
    until: str = "soon",
    max_seconds: float | None = None,
    max_megabytes: float | None = None,
    max_states: int | None = None,
    max_depth: int | None = None,
    workers: int = 1,
    scheduler: str | None = None,
    save: File | None = None,
    progress: Callable[[int, int, int], None] | None = None,
) -> Result:
    """Searches the runs of an os-ken or Ryu app for violations. Raises InputError for bad input.

    Most arguments are the flags of `veriproxy explore`. Ctrl-C returns the result so far.

    Args:
        properties: Names, files that end in .py, and marked functions, in place of the configuration's.
        scenario: In place of the configuration's.
        same_flow: For the strategy "flow-ir": whether two packets belong to one group.
        until: After a violation, stop at once ("first"), look a little further ("soon"), or go to the "end".
        save: The folder for the findings.
        progress: Is called now and then with the counts of states, transitions and violations.
    """
    counts = {"pings": pings, "packets": packets, "burst": burst, "walks": walks, "workers": workers}
    limits = {"max_seconds": max_seconds, "max_megabytes": max_megabytes, "max_states": max_states}
    for name, number in (counts | limits | {"max_depth": max_depth}).items():
        if number is not None and not number > 0:
            raise InputError(f"expected a number above 0, not {number}", name)
    if workers > MAX_WORKERS:
        raise InputError(f"{workers:,} is over the limit of {MAX_WORKERS}", "workers")
    if scheduler and workers > 1:
        raise InputError("a cluster has its own workers, so give --workers or --scheduler, not both")

    chosen = {
        _choice(name, Strategy) for name in ([strategies] if isinstance(strategies, str) else strategies)
    }
    implied = {Strategy.PKT_SEQ: burst, Strategy.FLOW_IR: same_flow, Strategy.RANDOM: walks}
    chosen |= {strategy for strategy, option in implied.items() if option is not None}
    traffic = Traffic(pings, packets, burst or 1 if Strategy.PKT_SEQ in chosen else None, concolic)
    plan = make_plan(Path(app), None if config is None else Path(config), traffic, properties, scenario)
    plan = replace(plan, strategies=frozenset(chosen), same_flow=same_flow or same_connection)

    megabytes = max_megabytes or 0.75 * megabytes_installed() / (workers + 1 if workers > 1 else 1)
    tally = Tally(Limits(max_seconds, megabytes, max_states, max_depth or DEPTH, _choice(until, Until)))
    tally.names, tally.progress = plan.selection.names, progress
    method = Method(reduce, walks or 1000, seed, workers, scheduler)
    return run(plan, method, tally, None if save is None else Path(save))


def assert_safe(
    app: File, config: File | None = None, *, allow_incomplete: bool = False, **options: Any
) -> Result:
    """Explores, and raises AssertionError with the report unless the search was complete and found nothing.

    With `allow_incomplete`, as for a strategy or a limit, only a violation fails.
    """
    __tracebackhide__ = True
    result = explore(app, config, **options)
    if INTERRUPTED in result.incomplete:
        raise KeyboardInterrupt  # it was meant for the whole test run
    if result.violations or not (result.complete or allow_incomplete):
        raise AssertionError(f"{Path(app).name} is not shown to be safe\n\n{result}")
    return result


def replay(
    finding: File,
    app: File,
    config: File | None = None,
    *,
    properties: Iterable[Wanted] | None = None,
    scenario: Scenario | None = None,
) -> Replay:
    """Takes a saved finding's steps again. Give the `properties` and `scenario` that the search had."""
    plan, saved = plan_replay(
        Path(finding), Path(app), None if config is None else Path(config), properties, scenario
    )
    return play_back(Product(plan), plan, saved)


def plan_replay(
    finding: Path,
    app: Path,
    config: Path | None,
    properties: Iterable[Wanted] | None,
    scenario: Scenario | None = None,
) -> tuple[Plan, Saved]:
    saved = load(finding)
    plan = make_plan(app, config, saved.traffic, properties, scenario)
    if properties is None and not _name_in(plan, saved):
        try:
            plan = make_plan(app, config, saved.traffic, [saved.invariant.strip()], scenario)
        except InputError as error:
            raise InputError(
                f"{error}. If it is in a file of yours, give that with --property", str(finding)
            ) from None
    if not (name := _name_in(plan, saved)):
        raise InputError(
            f'it is a finding of "{saved.invariant}", which is not among those given', str(finding)
        )
    return plan, saved.model_copy(update={"invariant": name})


def _name_in(plan: Plan, saved: Saved) -> str | None:
    """The finding's property, if the plan checks it. Otherwise a replay would seem to pass."""
    names = [EXCEPTION, *(hook.name for hook in plan.selection.hooks)]
    if saved.variant == VARIANT:
        names = [policy.name or policy.check_name for policy in plan.selection.policies]
    alike = (name for name in names if name.lower() == saved.invariant.strip().lower())
    return saved.invariant if saved.invariant in names else next(alike, None)


def _choice(word: str, choices: type[_Choice]) -> _Choice:
    try:
        return choices(str(word).lower().replace("_", "-"))
    except ValueError:
        hint = suggest(str(word).lower(), choices) or f"; there are {', '.join(choices)}"
        raise InputError(f'"{word}" is no {choices.__name__.lower()}{hint}') from None
