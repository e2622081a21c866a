"""What all commands have in common."""

import subprocess
import sys

import click
import pytest
from click.testing import CliRunner

from tests.support import VERIPROXY
from veriproxy.cli import main
from veriproxy.errors import InputError


def test_help_lists_the_commands_without_importing_heavy_libraries():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", *VERIPROXY[1:], "--help"], capture_output=True, text=True
    )
    assert done.returncode == 0
    assert "\n  demo " in done.stdout
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "click" in imported
    assert not imported & {"os_ken", "pydantic", "rich", "ruamel.yaml", "uvloop"}


def test_an_unknown_command_is_bad_usage():
    result = CliRunner().invoke(main, ["dem"])
    assert result.exit_code == 2
    assert "No such command" in result.output


@pytest.mark.parametrize(
    ("error", "status", "output"),
    [
        (InputError("no switch is named \x1b[2J", "a.yaml:3"), 2, "a.yaml:3: no switch is named \\x1b[2J\n"),
        (KeyboardInterrupt(), 130, ""),
    ],
)
def test_an_error_has_a_status_of_its_own_and_no_traceback(monkeypatch, error, status, output):
    def fail():
        raise error

    monkeypatch.setattr(main, "get_command", lambda *_: click.Command("fail", callback=fail))
    result = CliRunner().invoke(main, ["fail"])
    assert (result.exit_code, result.output) == (status, output)
