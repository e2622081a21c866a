"""Runs a command in this process, as the shell would."""

import json

from click.testing import CliRunner

from tests.support import ROOT
from veriproxy.cli import main

TRACES = ROOT / "traces"


def run(*arguments):
    """The result has `exit_code`, `stdout` and `stderr`."""
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def run_json(*arguments):
    """The exit status and the JSON."""
    result = run(*arguments, "--json")
    assert result.stdout, result.stderr
    return result.exit_code, json.loads(result.stdout)


def write_files(folder, files):
    """Makes a folder from {name: text}."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in files.items():
        (folder / name).write_text(text)
    return folder
