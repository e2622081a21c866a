"""The public surface, which can grow but never shrink, and its types as a user's mypy sees them."""

import os
import re
import subprocess
import sys
from importlib import import_module

import pytest

import veriproxy
from tests.docs.pages import files
from tests.support import ROOT

PUBLIC = {
    "veriproxy": """
        Action Bucket Change Command Fate Finding FlowMod ForwardingGraph Group GroupMod GroupType Hop Host
        InputError Link Match Outcome PacketSet Path Place Policy Port PortChange PortFlag ReservedPort
        Response Rule RuleChange RuleViolation Switches Term Topology TracedHop Verdict Verifier Violation
        build_topology describe invariant rule_invariant verifier_from_config verifier_from_snapshot
    """,
    "veriproxy.explore": """
        Counterexample Replay Result Run Step assert_safe at_end explore in_every_state on_event replay
        when_quiet
    """,
    "veriproxy.osken": "Guard Refused install",
    "veriproxy.testing": "Network",
}

MISTAKES = """\
from collections.abc import Iterator

from veriproxy import ForwardingGraph, Policy, Verifier, Violation, build_topology, invariant
from veriproxy import Engine  # attr-defined
from veriproxy.osken import install
from veriproxy.testing import Network


invariant(fate="loop")  # call-overload


@invariant
def careless(graph: ForwardingGraph) -> Iterator[Violation]:
    for path in graph.paths():
        yield Violation("no", path.hops[0])  # arg-type
        print(path.exit.switch)  # union-attr
        print(path.hop)  # attr-defined


@invariant(match="ip")  # type-var
def yields_text(graph: ForwardingGraph) -> Iterator[str]:
    yield "no"


Verifier(build_topology(), [Policy("loop")]).apply(3)  # arg-type
Network("loop").assert_blocks("s1 actions=drop", packets=22)  # arg-type
install("veriproxy.yaml", on_verdict=lambda verdict: verdict.refused)  # attr-defined
"""


@pytest.mark.parametrize("name", PUBLIC)
def test_exactly_these_names_are_exported(name):
    module = import_module(name)
    assert sorted(module.__all__) == sorted(PUBLIC[name].split())
    assert set(module.__all__) <= set(dir(module))
    assert all(getattr(module, each).__doc__ for each in module.__all__)


def test_a_private_name_is_not_found():
    with pytest.raises(AttributeError, match="Engine"):
        _ = veriproxy.Engine


@pytest.mark.parametrize(
    ("statement", "unwanted"),
    [
        ("import veriproxy._pytest_plugin", {"veriproxy._native", "veriproxy.model", "pydantic"}),
        ("from veriproxy import *; import veriproxy.testing", {"pytest", "os_ken"}),
    ],
)
def test_importing_brings_in_no_more_than_it_needs(statement, unwanted):
    code = f"{statement}; import sys; print(*sys.modules)"
    assert not unwanted & set(subprocess.check_output([sys.executable, "-c", code], text=True).split())


def test_strict_mypy_passes_the_manuals_plugins_and_finds_each_mistake(tmp_path):
    # What a wheel holds, less the extension. mypy can't see into an editable install.
    build = ["egg_info", "--egg-base", tmp_path, "build_py", "--build-lib", tmp_path / "site"]
    subprocess.run([sys.executable, "setup.py", "--quiet", *build], cwd=ROOT, check=True, capture_output=True)
    sources = {
        name: text for name, text in files("plugins.md").items() if "invariant" in text and ".py" in name
    }
    sources |= {"tutorial.py": files("tutorial.md")["checks.py"], "mistakes.py": MISTAKES}
    sources["every_name.py"] = f"from veriproxy import {', '.join(veriproxy.__all__)}\n"
    for name, text in sources.items():
        (tmp_path / name).write_text(text)
    done = subprocess.run(
        [sys.executable, "-m", "mypy", "--strict", *sources],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(tmp_path / "site")},
        capture_output=True,
        text=True,
    )
    lines = enumerate(MISTAKES.splitlines(), 1)
    expected = {("mistakes.py", str(at), line.partition("# ")[2]) for at, line in lines if "# " in line}
    assert set(re.findall(r"^(\S+):(\d+): error: .*\[(.*)\]$", done.stdout, re.M)) == expected, done.stdout
