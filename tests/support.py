"""Helpers that tests share. Import them, and any other module under tests/, as `tests.support`."""

import os
import sys
from pathlib import Path
from typing import NoReturn

import pytest

from veriproxy.lab.waiting import free_ports, is_listening, wait_for

__all__ = ["ROOT", "VERIPROXY", "free_ports", "is_listening", "is_running", "unavailable", "wait_for"]

ROOT = Path(__file__).resolve().parent.parent
VERIPROXY = (sys.executable, "-m", "veriproxy")


def unavailable(reason: str) -> NoReturn:
    """Skips a test that this machine can't run. In CI that is a failure, so that nothing goes untested."""
    if os.environ.get("CI") == "true":
        pytest.fail(reason, pytrace=False)
    pytest.skip(reason)


def is_running(pid: int) -> bool:
    """Whether a process exists and is no zombie."""
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except (FileNotFoundError, ProcessLookupError):
        return False
