"""What the benchmarks share: the public data, and running the command as a user does."""

import json
import os
import subprocess
import sys
from pathlib import Path
from time import perf_counter
from typing import Any


def data_folder() -> Path:
    """$VERIPROXY_DATA, else ../shared/data."""
    folder = Path(os.environ.get("VERIPROXY_DATA") or Path(__file__).resolve().parents[2] / "shared" / "data")
    if not folder.is_dir():
        sys.exit(f"There is no public data in {folder}; set VERIPROXY_DATA.")
    return folder


def veriproxy(*arguments: object) -> tuple[dict[str, Any], float]:
    """The command's JSON, and the seconds that its process took."""
    start = perf_counter()
    command = [sys.executable, "-m", "veriproxy", *map(str, arguments), "--json"]
    done = subprocess.run(command, capture_output=True, text=True)
    seconds = perf_counter() - start
    if not done.stdout:
        sys.exit(done.stderr)
    return json.loads(done.stdout), seconds
