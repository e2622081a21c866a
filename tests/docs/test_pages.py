"""The code in the manual does what the manual shows."""

import re

import pytest

import veriproxy
from tests.docs.pages import Reader
from tests.support import ROOT


def test_the_tutorial_ends_with_a_rule_blocked_on_a_real_switch(ovs, workspace):
    Reader(workspace, ovs).follow("tutorial.md")
    assert len(ovs.flows("s1")) == 2


def test_the_examples_of_the_plugin_reference_run(workspace):
    reader = Reader(workspace)
    reader.follow("plugins.md")
    assert reader.commands == 2  # pytest, and the sessions
    assert veriproxy.verifier_from_config(workspace.path / "veriproxy.yaml").violations == ()


def test_the_examples_of_the_library_run_and_its_controller_is_refused(ovs, workspace):
    ovs.add_bridge("s1", ports=[1, 2])
    Reader(workspace, ovs).follow("library.md")
    assert (workspace.path / "controller.log").read_text().startswith("refused")
    assert ovs.flows("s1") == []


@pytest.mark.parametrize("name", ["ForwardingGraph", "Hop", "Path", "RuleChange", "Verdict", "Verifier"])
def test_the_reference_has_every_public_member(name):
    text = "".join((ROOT / "docs" / page).read_text() for page in ("plugins.md", "library.md"))
    members = {member for member in dir(getattr(veriproxy, name)) if not member.startswith("_")}
    assert members <= set(re.findall(r"`(\w+)", text))
