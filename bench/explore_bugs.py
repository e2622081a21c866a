"""NICE's thirteen bugs in the example apps: the time to find each, and to clear the repaired apps."""

import json
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import Any, NamedTuple

from bench.common import BenchError, Settings
from bench.results import Table, Target

EXAMPLES = Path(__file__).parents[1] / "examples" / "explore"


class Case(NamedTuple):
    folder: str
    app: str
    config: str
    invariant: str | None = None  # the one that it breaks

    @property
    def files(self) -> tuple[Path, Path]:
        return EXAMPLES / self.folder / self.app, EXAMPLES / self.folder / self.config


BUGS = {
    "I": Case("learning_switch", "simple.py", "move.yaml", "blackhole"),
    "II": Case("learning_switch", "simple.py", "handshake.yaml", "strict_direct_paths"),
    "III": Case("learning_switch", "simple.py", "ring.yaml", "loop"),
    "IV": Case("load_balancer", "bug_04_arp.py", "connection.yaml", "forgotten_packets"),
    "V": Case("load_balancer", "bug_05_no_match.py", "connection.yaml", "forgotten_packets"),
    "VI": Case("load_balancer", "bug_06_next_segment.py", "connection.yaml", "forgotten_packets"),
    "VII": Case("load_balancer", "bug_07_delete_first.py", "transition.yaml", "forgotten_packets"),
    "VIII": Case("load_balancer", "bug_08_max_len.py", "connection.yaml", "forgotten_packets"),
    "IX": Case("load_balancer", "wildcards.py", "duplicate_syn.yaml", "flow_affinity"),
    "X": Case("traffic_engineering", "bug_10_first_packet.py", "triangle.yaml", "forgotten_packets"),
    "XI": Case("traffic_engineering", "bug_11_early_packet.py", "triangle.yaml", "forgotten_packets"),
    "XII": Case("traffic_engineering", "bug_12_one_table.py", "triangle.yaml", "correct_routing_table"),
    "XIII": Case("traffic_engineering", "bug_13_load_drops.py", "triangle.yaml", "forgotten_packets"),
}
REPAIRED = list(dict.fromkeys(Case(bug.folder, "repaired.py", bug.config) for bug in BUGS.values()))
REPAIRED.append(Case("learning_switch", "repaired.py", "line.yaml"))


def bugs(settings: Settings) -> Table:
    """The explorer on NICE's 13 bugs, and on the repaired apps."""
    table = Table(
        "`veriproxy explore APP -c FILE` with no other option. The seconds are the whole command's.",
        ("Bug", "App", "Configuration", "Result", "Steps", "States", "Transitions", "Seconds"),
    )
    cases = [*BUGS.items(), *(("none", case) for case in REPAIRED)]
    chosen = cases[: max(1, round(len(cases) * settings.scale))]
    times = []
    for name, case in chosen:
        start = perf_counter()
        result = _explore(case)
        seconds = perf_counter() - start
        steps = next(
            (len(v["steps"]) for v in result["violations"] if v["invariant"] == case.invariant), None
        )
        if case.invariant and steps is None:
            raise BenchError(f"bug {name} was not found")
        if not case.invariant and (result["violations"] or not result["complete"]):
            raise BenchError(f"{case.folder}/{case.app} does not pass with {case.config}")
        times += [seconds] if case.invariant else []
        names = (name, f"{case.folder}/{case.app}", case.config, case.invariant or "complete")
        table.rows.append((*names, steps, result["states"], result["transitions"], seconds))
    table.targets.append(
        Target("Seconds to find the slowest bug", max(times), 10, whole=len(times) == len(BUGS))
    )
    return table


def _explore(case: Case) -> Any:
    app, config = case.files
    command = [sys.executable, "-m", "veriproxy", "explore", str(app), "-c", str(config), "--json"]
    with TemporaryDirectory() as folder:  # for the saved findings
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    if not done.stdout:
        raise BenchError(done.stderr.strip())
    return json.loads(done.stdout)
