"""Reads and writes NAME.state: what the proxy knows of a switch that no output of ovs-ofctl says.

tables uncertain: its last connection has ended
miss in table 3: continue
"""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from veriproxy.errors import InputError
from veriproxy.formats.text import decimal, excerpt, read_lines
from veriproxy.model.change import Knowledge, KnowledgeChange, Miss, MissChange

_KNOWLEDGE = re.compile(r"(?ai)tables\s+(known|uncertain|unseen)(?:\s*:\s*(.*))?")
_MISS = re.compile(r"(?ai)miss\s+in\s+table\s+(\d+)\s*:\s*(drop|controller|continue)")


def format_state(changes: Iterable[KnowledgeChange | MissChange]) -> str:
    return "".join(" ".join(str(change).split()) + "\n" for change in changes)


def read_state(path: Path, switch: str) -> Iterator[KnowledgeChange | MissChange]:
    """No line is passed over but a comment, since a lost one could turn a doubt into a pass."""
    for number, line in read_lines(path):
        text = line.strip()
        try:
            if found := _KNOWLEDGE.fullmatch(text):
                yield KnowledgeChange(switch, Knowledge[found[1].upper()], found[2] or "")
            elif found := _MISS.fullmatch(text):
                yield MissChange(switch, Miss[found[2].upper()], decimal(found[1], 254, "table"))
            elif text and not text.startswith("#"):
                expected = '"tables uncertain: CAUSE" or "miss in table 3: continue"'
                raise InputError(f"expected a line such as {expected}, not {excerpt(text)}")
        except InputError as error:
            raise error.at(f"{path}:{number}") from None
