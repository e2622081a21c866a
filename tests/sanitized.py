"""A pytest plugin for `make sanitize`, which would pass for no reason if it loaded the ordinary extension."""

import os
from pathlib import Path

import pytest

from veriproxy import _native


def pytest_configure() -> None:
    library = Path(_native.__file__).read_bytes()
    if b"__asan_report_" not in library or b"__ubsan_handle_" not in library:
        raise pytest.UsageError(f"{_native.__file__} was not built with ASan and UBSan")
    os.environ.pop(
        "LD_PRELOAD", None
    )  # Open vSwitch and the other programs that tests start aren't under test


def pytest_report_header() -> str:
    return f"sanitized extension: {_native.__file__}"
