"""The manual's examples do what it shows."""

from tests.cli.running import run
from tests.docs.pages import blocks, files
from tests.explore.search.apps import LINE, SIMPLE, names
from tests.support import ROOT
from veriproxy.explore import explore


def test_the_first_command_prints_what_the_page_shows(monkeypatch):
    page = (ROOT / "docs" / "explore.md").read_text()
    folder, command = (line.split()[1:] for line in blocks("explore.md")[0][1].splitlines()[1:])
    monkeypatch.chdir(ROOT / folder[0])
    printed = run(*command, "--save=off").stdout.splitlines()
    shown = page[page.index("VIOLATION") :].partition("```")[0].splitlines()
    assert [line for line in shown if line not in printed and line.strip() != "..."] == []


def test_the_example_properties_find_pings_that_overtake(tmp_path):
    (tmp_path / "checks.py").write_text(files("explore-properties.md")["checks.py"])
    result = explore(SIMPLE, LINE, pings=3, properties=[tmp_path / "checks.py"], until="end")
    assert (names(result), result.complete) == (["in_order"], True)
    assert result.properties == ("in_order", "small_tables", "answered", "exception")
