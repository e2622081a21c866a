"""The NICE paper's concurrent pings: two switches, two hosts and a learning switch, explored to the end."""

from bench.common import ROOT, BenchError, Settings
from bench.results import Cell, Table, Target

EXAMPLE = ROOT / "examples" / "explore" / "learning_switch"
# Pings: the states and transitions of the paper's full search (its table 1).
PAPER = {2: (315, 530), 3: (6_317, 14_762), 4: (121_320, 356_469), 5: (2_245_345, 7_816_517)}
TARGET_PINGS = 4


def pings(settings: Settings) -> Table:
    """Exploring 2 to 5 concurrent pings, reduced and in full."""
    from veriproxy.explore import explore

    most = max(2, round(max(PAPER) * settings.scale))
    columns = ("Pings", "Search", "States", "Transitions", "Seconds", "Transitions a second", "Complete")
    table = Table(
        "The textbook learning switch on two switches, with `loop`, `blackhole` and `forgotten_packets`.",
        (*columns, "The paper's states", "The paper's transitions"),
    )
    for count in range(2, most + 1):
        for name, reduce in (("reduced", True), ("full", False)):
            result = explore(
                EXAMPLE / "simple.py",
                EXAMPLE / "line.yaml",
                pings=count,
                concolic=False,
                reduce=reduce,
                until="end",
                max_seconds=settings.patience * 5,
            )
            if result.violations:
                raise BenchError(f"{count} pings: {result.violations[0].heading}")
            rate = result.transitions / result.seconds
            ours: list[Cell] = [count, name, result.states, result.transitions, result.seconds, rate]
            table.rows.append(
                [*ours, "yes" if result.complete else "no", *((None, None) if reduce else PAPER[count])]
            )
            if count == min(most, TARGET_PINGS):
                whole, seconds = count == TARGET_PINGS, result.seconds if result.complete else None
                table.targets.append(
                    Target(f"Exploring, {name}: transitions a second", rate, 10_000, True, whole)
                )
                table.targets.append(Target(f"Four pings, {name}: seconds", seconds, 30, whole=whole))
    return table
