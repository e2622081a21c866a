"""The explorer on two switches and two hosts: NICE's concurrent pings, its own worst case, and workers."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from bench.common import ROOT, BenchError, Settings
from bench.results import Table, Target

if TYPE_CHECKING:
    from veriproxy.explore import Result
    from veriproxy.explore.world import Scenario

EXAMPLE = ROOT / "examples" / "explore" / "learning_switch"
TEXTBOOK, LINE, JOURNALS = EXAMPLE / "simple.py", EXAMPLE / "line.yaml", ROOT / "bench" / "explore_app.py"
# Pings: the states and transitions of the paper's full search (its table 1).
PAPER = {2: (315, 530), 3: (6_317, 14_762), 4: (121_320, 356_469), 5: (2_245_345, 7_816_517)}
TARGET_PINGS, PINGS_IN_TURN, SLOW_PINGS = 4, 250, 3
_COLUMNS = ("App", "Pings", "Search", "Workers", "States", "Transitions", "New situations", "Seconds")


class Case(NamedTuple):
    name: str | None  # of a class in explore_app.py; None for the textbook switch
    pings: int
    at_once: bool = True
    reduce: bool = True
    workers: int = 1

    @property
    def app(self) -> Path:
        return JOURNALS if self.name else TEXTBOOK

    @property
    def search(self) -> str:
        return "reduced" if self.reduce else "full"

    @property
    def scenario(self) -> Scenario:
        from veriproxy.explore.world import Ping, Scenario

        steps = (Ping("h1", "h2", count=self.pings, concurrent=self.at_once),)
        return Scenario(steps, apps=(self.name,) if self.name else (), counters=not self.at_once)


def pings(settings: Settings) -> Table:
    """Exploring 2 to 5 concurrent pings, a run whose steps are all new, and two workers against one."""
    table = Table(
        "Apps on two switches, with `loop`, `blackhole` and `forgotten_packets`.",
        (*_COLUMNS, "Transitions a second", "Complete", "The paper's states", "The paper's transitions"),
    )
    most = max(2, round(max(PAPER) * settings.scale))
    judged = min(most, TARGET_PINGS)
    for case in (Case(None, count, reduce=on) for count in range(2, most + 1) for on in (True, False)):
        result = _add_row(table, case, settings)
        if case.pings == judged:
            whole, seconds = judged == TARGET_PINGS, result.seconds if result.complete else None
            rate = result.transitions / result.seconds
            speed = Target(f"Exploring, {case.search}: transitions a second", rate, 10_000, True, whole)
            table.targets.extend(
                [speed, Target(f"Four pings, {case.search}: seconds", seconds, 30, whole=whole)]
            )
    slow = Case("SlowJournal", max(1, round(SLOW_PINGS * settings.scale)))
    in_turn = Case("Journal", max(1, round(PINGS_IN_TURN * settings.scale)), at_once=False)
    for case in (Case(None, judged, workers=2), in_turn, slow, slow._replace(workers=2)):
        _add_row(table, case, settings)
    return table


def _add_row(table: Table, case: Case, settings: Settings) -> Result:
    from veriproxy.explore import explore

    result = explore(
        case.app,
        LINE,
        scenario=case.scenario,
        concolic=False,
        reduce=case.reduce,
        workers=case.workers,
        until="end",
        max_seconds=settings.patience * 5,
    )
    name, count = case.name or "textbook", f"{case.pings} {'at once' if case.at_once else 'in turn'}"
    if result.violations:
        raise BenchError(f"{name}, {count}: {result.violations[0].heading}")
    counted = result.complete and case.workers == 1 and (not case.at_once or case == Case(None, TARGET_PINGS))
    table.rows.append(
        [
            *(name, count, case.search, case.workers, result.states, result.transitions),
            *(_misses(case) if counted else None, result.seconds, result.transitions / result.seconds),
            "yes" if result.complete else "no",
            *((None, None) if case.reduce else PAPER[case.pings]),
        ]
    )
    return result


def _misses(case: Case) -> int:
    """How often the same search finds a local situation new."""
    from veriproxy.explore.plan import Traffic, make_plan
    from veriproxy.explore.product import Product
    from veriproxy.explore.search.graph import search
    from veriproxy.explore.search.tally import Tally

    product = Product(make_plan(case.app, LINE, Traffic(concolic=False), scenario=case.scenario))
    search(product, Tally(), case.reduce)
    return product.world.misses
