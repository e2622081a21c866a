"""The whole process of `veriproxy check` on each dump from a real controller."""

from subprocess import TimeoutExpired

from bench.common import Settings, public, veriproxy
from bench.results import Table


def dumps(settings: Settings) -> Table:
    """`veriproxy check` on real controllers' dumps."""
    caption = f"The whole process, in the best of {settings.rounds} rounds."
    table = Table(caption, ("Dump", "Rules", "Seconds", "Violations", "Uncertain"))
    paths = sorted(public("flows").glob("*.flows"))
    for path in paths[: settings.scaled(len(paths))]:
        try:
            rounds = [veriproxy("check", path, timeout=settings.patience) for _ in range(settings.rounds)]
        except TimeoutExpired:
            table.rows.append((path.name, None, f"over {settings.patience:g}", None, None))
            continue
        report, seconds = min(rounds, key=lambda one: one[1])
        certain = sum(violation["certain"] for violation in report["violations"])
        table.rows.append((path.name, report["rules"], seconds, certain, len(report["violations"]) - certain))
    return table
