"""Writes and reads a recording: a trace whose lines that start with a dot say how the proxy met each change.

No switch's name starts with a dot, so they are never taken for changes.
"""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from datetime import UTC, datetime
from itertools import islice
from pathlib import Path

from veriproxy.errors import InputError, suggest
from veriproxy.formats.config import check_name
from veriproxy.formats.history import History, Kind, Step, format_time
from veriproxy.formats.lines import (
    format_line,
    format_link,
    parse_line,
    parse_link,
    quoted,
    unquoted,
    without_comment,
)
from veriproxy.formats.text import NotText, decimal, excerpt, read_lines
from veriproxy.model import records
from veriproxy.model.change import KnowledgeChange
from veriproxy.model.topology import Link

VERSION = 2  # a trace with no version line is of the first
LAST_LINE = ".end\n"

_FIRST_WORD = ".version"
_TITLE_LINES = 20
_MARKS = (Kind.SETTLE, Kind.STOPPING)
_LARGEST = (1 << 63) - 1


def format_header(switches: Mapping[str, int | None], links: Sequence[Link]) -> str:
    lines = [f"{_FIRST_WORD} {VERSION}"]
    lines += [f".switch {name}{'' if i is None else f' {i:016x}'}" for name, i in switches.items()]
    lines += [f".link {link.source.switch} {format_link(link)}" for link in links]
    return "".join(line + "\n" for line in lines)


def format_lost(count: int) -> str:
    return f".lost {count}\n"


def format_doubt(text: str) -> str:
    return f".doubt {quoted(text)}\n"


def format_reload(time: float) -> str:
    return f".reload {format_time(time)}\n"


class Speller:
    """Spells steps in their order, and leaves out a time or a sender that hasn't changed."""

    def __init__(self) -> None:
        self.packed = False  # be quick, and not readable
        self._time: float | None = None
        self._controller: str | None = ""  # which no sender is

    def forget(self) -> None:
        """What has been spelt may not have reached the file."""
        self._time, self._controller = None, ""

    def run(self, time: float, controller: str | None, packed: bytes, names: Sequence[str]) -> Iterator[str]:
        """Changes that passed with no finding, and were a transaction each."""
        parts = records.split(packed)
        for first in parts:
            yield self.step(Step(Kind.SENT, time, first, controller), names)
            yield from (format_line(part, names, packed=self.packed) + "\n" for part in parts)

    def step(self, step: Step, names: Sequence[str]) -> str:
        lines = []
        if step.time != self._time:
            self._time = step.time
            lines.append(f".time {format_time(step.time)}")
        if step.records and step.controller != self._controller:
            self._controller = step.controller
            lines.append(".from" if step.controller is None else f".from {quoted(step.controller)}")
        parts = list(records.split(step.records))
        words = [
            f"{key}={','.join(map(str, ids))}"
            for key, ids in (("found", step.found), ("resolved", step.resolved))
            if ids
        ]
        if step.culprit in parts and len(parts) > 1:
            words.append(f"culprit={parts.index(step.culprit) + 1}")
        if words or step.kind is not Kind.SENT or len(parts) != 1:
            lines.append(
                " ".join((f".{step.kind}", *([] if step.kind in _MARKS else [str(len(parts))]), *words))
            )
        lines += [format_line(part, names, step.cause, packed=self.packed) for part in parts]
        return "\n".join(lines) + "\n"


def is_recording(path: Path) -> bool:
    """Also for one that is cut off in its first line. A pipe is not looked into, which would use it up."""
    if os.path.isfile(path):
        with suppress(InputError), closing(read_lines(path, ends=True)) as lines:
            for number, line in islice(lines, _TITLE_LINES):
                if line.lstrip().lower().startswith(_FIRST_WORD) or (
                    number == 1 and _FIRST_WORD.startswith(line)
                ):
                    return True
    return False


def read_recording(path: Path) -> History:
    """One that is cut off gives its whole transactions."""
    return _Reader(path).read()


class _Reader:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._history = History(has_verdicts=True, counts={"lost": 0, "reloads": 0})
        self._ids: dict[str, int] = {}
        self._links: list[Link] = []
        self._time = 0.0
        self._controller: str | None = None
        self._open: Step | None = None  # a transaction whose lines are still to come
        self._parts: list[bytes] = []
        self._size = self._culprit = 0
        self._started = self._ended = False
        self._number = 0  # of the line

    def read(self) -> History:
        for number, text in self._whole_lines():
            self._number = number
            try:
                if self._ended:
                    raise InputError("the recording has ended before this line; replay one at a time")
                if text.startswith("."):
                    word, rest = (*text.split(maxsplit=1), "")[:2]
                    self._direct(word[1:].lower(), rest)
                elif self._started:  # else it is a title
                    self._change(text)
            except InputError as error:
                raise error.at(f"{self._path}:{self._number}") from None
        history = self._history
        history.links = tuple(dict.fromkeys(self._links))
        if not self._ended:
            history.cut_off = True
            until = f", up to {format_time(history.steps[-1].time)}" if history.steps else ""
            history.notes.append(
                f"the recording is cut off after line {self._number:,}, as by a crash or a full disk, or is "
                f"still being written; its whole transactions are replayed{until}"
            )
        return history

    def _whole_lines(self) -> Iterator[tuple[int, str]]:
        """A line without its end may be the start of any other. A power cut can leave zeros for the rest."""
        try:
            for number, line in read_lines(self._path, ends=True):
                text = without_comment(line)
                if text and (line.endswith("\n") or text.lower() == LAST_LINE.strip()):
                    yield number, text
        except NotText as error:
            with self._path.open("rb") as file:
                file.seek(-1, os.SEEK_END)
                if any(file.read()):
                    self._history.doubts.append(f"{error.place} has a zero byte, and the rest is not read")

    def _switch_id(self, name: str) -> int:
        self._history.switches.setdefault(name, None)
        return self._ids.setdefault(name, len(self._ids))

    def _direct(self, word: str, rest: str) -> None:
        history = self._history
        if self._open:
            raise InputError(f"the transaction above has {len(self._parts):,} of its {self._size:,} changes")
        if word == _FIRST_WORD[1:]:
            if self._started or decimal(rest, _LARGEST, "version") != VERSION:
                raise InputError(
                    "another recording starts here; replay one at a time"
                    if self._started
                    else f"the trace is of version {rest}, and this veriproxy reads version {VERSION}"
                )
            self._started = True
        elif word == "time":
            self._time = _parse_time(rest)
        elif word == "from":
            self._controller = unquoted(rest) if rest else None
        elif word == "switch":
            name, datapath_id = (*rest.split(maxsplit=1), "", "")[:2]
            self._switch_id(check_name(name, "switch"))
            history.switches[name] = _parse_datapath_id(datapath_id) if datapath_id else None
        elif word == "link":
            self._links.append(link := parse_link(*(*rest.split(maxsplit=1), "", "")[:2]))
            self._switch_id(link.source.switch)
            self._switch_id(link.target.switch)
        elif word == "lost":
            history.counts["lost"] += (count := decimal(rest, _LARGEST, "count"))
            history.doubts.append(
                f"the recorder lost {count:,} of its entries at line {self._number:,}, so the verdicts after "
                "that may not be the proxy's"
            )
        elif word == "doubt":
            history.doubts.append(unquoted(rest))
        elif word == "unjudged":
            history.has_verdicts = False
        elif word == "reload":
            history.counts["reloads"] += 1
            history.notes.append(
                f"the proxy reloaded its configuration at {format_time(_parse_time(rest))}; replay follows "
                "the links, but keeps the invariants and hosts of the one configuration that it has"
            )
        elif word == "end":
            self._ended = True
        elif word in tuple(Kind):
            self._begin(Kind(word), rest.split())
        else:
            known = ("time", "from", "switch", "link", "lost", "doubt", "unjudged", "reload", "end", *Kind)
            raise InputError(f"a recording has no line {excerpt('.' + word)}{suggest(word, known)}")

    def _begin(self, kind: Kind, words: list[str]) -> None:
        self._size = 0 if kind in _MARKS else decimal(words.pop(0) if words else "", _LARGEST, "count")
        lists: dict[str, tuple[int, ...]] = {"found": (), "resolved": (), "culprit": (0,)}
        for key, _, numbers in (word.lower().partition("=") for word in words):
            if key not in lists:
                raise InputError(f".{kind} takes no {excerpt(key)}")
            lists[key] = tuple(decimal(number, _LARGEST, key) for number in numbers.split(","))
        self._culprit = lists["culprit"][0]
        if self._culprit > self._size:
            raise InputError(f"the culprit is change {self._culprit} of {self._size}")
        self._open = Step(
            kind, self._time, controller=self._controller, found=lists["found"], resolved=lists["resolved"]
        )
        self._close_if_whole(self._open)

    def _change(self, text: str) -> None:
        change = parse_line(text)
        if self._open is None:
            self._open, self._size, self._culprit = Step(Kind.SENT, self._time, b"", self._controller), 1, 0
        if isinstance(change, KnowledgeChange) and change.cause:
            self._open = replace(self._open, cause=change.cause)
        self._parts.append(records.pack(change, self._switch_id))
        self._close_if_whole(self._open)

    def _close_if_whole(self, step: Step) -> None:
        if len(self._parts) == self._size:
            culprit = self._parts[self._culprit - 1] if self._culprit else b""
            self._history.steps.append(replace(step, records=b"".join(self._parts), culprit=culprit))
            self._open, self._parts = None, []


def _parse_time(text: str) -> float:
    try:
        time = datetime.fromisoformat(text.upper())
        return time.replace(tzinfo=time.tzinfo or UTC).astimezone(UTC).timestamp()
    except (ValueError, OverflowError):
        raise InputError(f"{excerpt(text)} is not a time such as 2025-01-31T12:00:00.000000+00:00") from None


def _parse_datapath_id(text: str) -> int:
    if len(text) == 16:
        with suppress(ValueError):
            return int.from_bytes(bytes.fromhex(text))
    raise InputError(f"{excerpt(text)} is not a datapath id of 16 hex digits")


def write_recording(history: History, path: Path) -> None:
    """Never over another file."""
    speller, names = Speller(), list(history.switches)
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(format_header(history.switches, history.links))
            if not history.has_verdicts:
                file.write(".unjudged\n")
            file.writelines(f"# {quoted(note)}\n" for note in history.notes)
            file.writelines(map(format_doubt, history.doubts))
            file.writelines(speller.step(step, names) for step in history.steps)
            file.write("" if history.cut_off else LAST_LINE)
    except OSError as error:
        raise InputError(f"can't write it: {error.strerror}", str(path)) from None
