"""Cuts the table entries that are written alike out of a runtime file, a column for each value in them.

Large files come from scripts, and one pattern finds their values much faster than JSON's parser can build
objects. A number is left in place of what is cut, and the parser says whether that was in `table_entries`.
"""

import json
import re
import secrets
from contextlib import suppress
from dataclasses import dataclass
from itertools import compress, islice
from typing import Any

from veriproxy.errors import InputError

_LEAST = 1 << 16  # characters that are worth a pattern
_PATTERNS = 6
_STARTS = 8  # of objects, that are tried for a sample
_SPACE = r"[ \t\n]*+"
_SCALAR = r'("[^"\\]{0,64}+"|[0-9]++)'
_FLAT = r"(\{[^}]{0,4096}+\})"
_NEEDED = {"table", "match", "action_name", "action_params"}


@dataclass(frozen=True, slots=True)
class Alike:
    """Entries of one table and action. Each value is its text, which may yet prove not to be JSON."""

    sample: dict[str, Any]
    matches: list[str]
    params: dict[str, list[str]]
    priorities: list[str] | None


def cut_alike(text: str) -> tuple[dict[str, Any], list[Alike]] | None:
    """The file's object without those entries, and them. None if it must be read the plain way."""
    mark, marks, found = secrets.randbits(96) | 1 << 96, 0, []
    for _ in range(_PATTERNS):
        if len(text) < _LEAST or not (sampled := _sample(text)):
            break
        sample, pattern, names = sampled
        pieces, stride = pattern.split(text), len(names) + 1
        columns = {name: pieces[at::stride] for at, name in enumerate(names, 1)}
        params = {name: columns["action_params", name] for name in sample["action_params"]}
        found.append(Alike(sample, columns["match", ""], params, columns.get(("priority", ""))))
        first, *between, last = pieces[::stride]
        unusual = {gap for gap in set(between) if gap.strip(" \t\n") != ","}
        kept = [first, *compress(between, map(unusual.__contains__, between)), last]
        text, marks = f" {mark} ".join(kept), marks + len(kept) - 1
    if found:
        with suppress(ValueError, RecursionError):
            data = json.loads(text)
            if isinstance(data, dict) and isinstance(nodes := data.get("table_entries"), list):
                data["table_entries"] = [node for node in nodes if node != mark]
                if len(nodes) - len(data["table_entries"]) == marks:
                    return data, found
    return None


def decoded(texts: list[str]) -> list[Any]:
    """The values of some texts from one column."""
    with suppress(ValueError, RecursionError):
        # An object's text has one closing brace, so if it runs into the next there are fewer values.
        if len(values := json.loads(f"[{','.join(texts)}]")) == len(texts):
            return list(values)
    raise InputError("not valid JSON")


def _sample(text: str) -> tuple[dict[str, Any], re.Pattern[str], list[tuple[str, str]]] | None:
    """An entry from the middle, a pattern that is its text but for the values, and the keys of those."""
    for start in islice(re.compile(r"\{").finditer(text, len(text) // 2), _STARTS):
        with suppress(ValueError, RecursionError):
            node, _ = json.JSONDecoder().raw_decode(text, start.start())
            if node.keys() - {"priority"} != _NEEDED or not isinstance(node["action_params"], dict):
                continue
            parts, names = {}, list[tuple[str, str]]()
            for key, value in node.items():
                if key == "action_params":
                    parts[key] = _object(dict.fromkeys(value, _SCALAR))
                    names += [(key, name) for name in value]
                elif key in ("match", "priority"):
                    parts[key] = _FLAT if key == "match" else _SCALAR
                    names.append((key, ""))
                else:
                    parts[key] = re.escape(json.dumps(value))
            if one := re.compile(_object(parts)).match(text, start.start()):
                return node, _literal(one), names
    return None


def _object(parts: dict[str, str]) -> str:
    pairs = (f"{re.escape(json.dumps(key))}{_SPACE}:{_SPACE}{value}" for key, value in parts.items())
    return r"\{" + _SPACE + f"{_SPACE},{_SPACE}".join(pairs) + _SPACE + r"\}"


def _literal(one: re.Match[str]) -> re.Pattern[str]:
    """With the very spaces of the sample, which is quicker."""
    pattern, at = "", one.start()
    for group, value in enumerate(one.groups(), 1):
        pattern += re.escape(one.string[at : one.start(group)]) + (_FLAT if value[0] == "{" else _SCALAR)
        at = one.end(group)
    return re.compile(pattern + re.escape(one.string[at : one.end()]))
