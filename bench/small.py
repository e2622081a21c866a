"""Runs bench/cases.py under pytest-benchmark, and compares the cases."""

import json
import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from bench.baseline import yardstick
from bench.common import ROOT, BenchError, Settings
from bench.results import Table, Target

POLICIES = 1000


def small(settings: Settings) -> Table:
    """1,000 policies, a Python plugin, and the library's calls."""
    policies, base = settings.scaled(POLICIES, least=3), yardstick(settings)
    cases = _run_cases(policies, settings)
    times = {name: one["stats"]["median"] * 1e6 / one["extra_info"]["changes"] for name, one in cases.items()}
    names = {
        "policies[alone-none]": "No policy",
        "policies[alone-many]": f"{policies:,} policies, none touched",
        "policies[defaults-none]": "`loop` and `blackhole`",
        "policies[defaults-many]": f"Those two and {policies:,} policies, none touched",
        "plugin[idle]": "A plugin that does nothing",
        "plugin[path]": "A plugin that reads a path",
        "apply": "`Verifier.apply`, with `loop` and `blackhole`",
        "block": "`Verifier.apply`, blocking a loop",
    }
    table = Table(
        f"Medians, on the fat-tree. The baseline took {base:.2f} µs.",
        ("Case", "µs a change", "Over baseline"),
        [(name, times[case], times[case] / base) for case, name in names.items()],
    )
    for case, beside in (("alone", "alone"), ("defaults", "beside the default two")):
        ratio = times[f"policies[{case}-many]"] / times[f"policies[{case}-none]"]
        name = f"{policies:,} untouched policies over none, {beside}"
        table.targets.append(Target(name, ratio, 2, whole=policies == POLICIES))
    for case in ("plugin[idle]", "plugin[path]"):
        counts = cases[case]["extra_info"]
        cost = (times[case] - times["policies[alone-none]"]) * counts["changes"] / counts["classes"]
        table.targets.append(Target(f"{names[case]}: µs a class", cost, 20))
    return table


def _run_cases(policies: int, settings: Settings) -> dict[str, Any]:
    with TemporaryDirectory() as folder:
        output = Path(folder, "cases.json")
        command = [
            *(
                sys.executable,
                "-m",
                "pytest",
                "-q",
                "--tb=short",
                "bench/cases.py",
                f"--benchmark-json={output}",
            ),
            *(f"--benchmark-max-time={settings.scale}", f"--benchmark-min-rounds={settings.rounds}"),
        ]
        environment = os.environ | {"VERIPROXY_BENCH_POLICIES": str(policies)}
        environment.pop("PYTEST_XDIST_WORKER", None)  # pytest-benchmark would time nothing
        done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
        if done.returncode:
            raise BenchError(f"pytest ended with status {done.returncode}:\n{done.stdout}{done.stderr}")
        return {
            one["name"].removeprefix("test_"): one for one in json.loads(output.read_text())["benchmarks"]
        }
