"""Times the whole process of `veriproxy check` on each dump from a real controller."""

import argparse
from pathlib import Path

from common import data_folder, veriproxy


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("snapshots", nargs="*", type=Path, help="default: the public dumps")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    print(f"{'dump':42} {'rules':>6} {'seconds':>8} {'violations':>11} {'uncertain':>10}")
    for path in options.snapshots or sorted((data_folder() / "flows").glob("*.flows")):
        report, seconds = min((veriproxy("check", path) for _ in range(options.rounds)), key=lambda r: r[1])
        certain = sum(violation["certain"] for violation in report["violations"])
        uncertain = len(report["violations"]) - certain
        print(f"{path.name:42} {report['rules']:6} {seconds:8.2f} {certain:11} {uncertain:10}", flush=True)


if __name__ == "__main__":
    main()
