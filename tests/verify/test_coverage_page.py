"""docs/coverage.md grades everything that the model has a name for."""

import re

from tests.support import ROOT
from veriproxy import _native
from veriproxy.model.fields import FIELD_TABLE

GRADES = ("exact", "over-approximated", "unknown")
# The actions that ovs-ofctl spells otherwise, or as a part of another.
SPELT = {
    "output_field": "output",
    "stack_push": "push",
    "stack_pop": "pop",
    **dict.fromkeys(("learn_match", "learn_load", "learn_output"), "learn"),
    "bucket": "group",
}


def graded(heading: str) -> set[str]:
    """The names in the first column of a section's table, with "`reg0` to `reg15`" spelt out."""
    section = (ROOT / "docs" / "coverage.md").read_text().split(f"## {heading}\n")[1].split("\n## ")[0]
    rows = [row.split(" | ") for row in section.splitlines() if row.startswith("| `")]
    assert all(row[1] in GRADES for row in rows)
    cells = " ".join(row[0] for row in rows)
    ranges = re.findall(r"`(\w+)0` to `\1(\d+)`", cells)
    return {
        *re.findall(r"`(\w+)`", cells),
        *(f"{stem}{n}" for stem, last in ranges for n in range(int(last))),
    }


def test_the_page_grades_every_field_and_no_other():
    assert graded("Fields") == {field.name for field in FIELD_TABLE}


def test_the_page_grades_every_action():
    names = {SPELT.get(name, name) for name in map(str.lower, _native.ACTIONS)} - {"unknown"}
    assert graded("Actions") == names | {"NORMAL"}
