"""Sorts the lines of saved ovs-ofctl output into rules, groups and ports, switch by switch.

A rule that went missing could turn a violation into a pass. So a line is passed over only when it is known
to be something else, and whatever could be a rule, or a piece of one, is handed on to be parsed.
"""

import logging
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from veriproxy.errors import InputError
from veriproxy.formats.show import ShowReader
from veriproxy.formats.text import excerpt, read_lines

_log = logging.getLogger(__name__)

_CUT_OFF = "the dump is cut off: its last reply has flags=[more]"
_SECOND_DUMP = "%s:%d: another dump starts here; with no `*** NAME ---` line, it is read as the same switch's"
_PARTIAL = "%s:%d: this command lists only some rules, and the switch is read as having no others"

_COLOUR = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]|\x1b\][^\x07]*\x07")
_MININET = re.compile(r"\*\*\* (\S+) -{3,}")
_COMMAND = re.compile(
    r"\b(ovs-ofctl|dpctl)\b[^#$|]{0,200}?\s(dump-flows|dump-groups|dump-ports-desc|show)\b(.*)"
)
_OPTION = re.compile(r"\s(?:-[OF]|--protocols|--flow-format)\s+\S+|\s-\S+")
_HEADER = re.compile(r"(?i)(?:OFPST|NXST|OFPT)_\w+(?: reply)? \((?:OF1\.\d\) \()?xid=0x[0-9a-f]+\):?(.*)")
_PROMPT = re.compile(r"(?:\(\S+\) )?(?:\S*[$#>%]|\[[^]]*\][$#]|PS .*?>)(?: |$)")
_FAILURE = re.compile(r"ovs-ofctl: |OFPT_ERROR|sudo: |\S*sh: ")
_LOG = re.compile(r"\d{4}-\d\d-\d\dT[\d:.]+Z\|\d+\|")
_ELISION = re.compile(r"(?i)[(\[<]? ?(?:\.{3,}|\u2026|-*snip-*) ?[)\]>]?")
_RULE_LIKE = re.compile(
    r"(?i)\w\s*=\s*[\w\"]|\bactions?\s*[=:]|\b(?:output|priority|goto_table)[: ]+\d|\w->\w"
    r"|\bactions?\s+(?:\w+[:(,]\S|(?:drop|normal|flood|\d+)$)"  # the = is missing
    r"|^(?:ip|ipv6|arp|mpls|(?:tcp|udp|icmp)6?)(?:,\w| actions?\b)"
)
_SIEVE = re.compile(r"\|\s*(?:[ef]?grep|head|tail)\b(?!.*(?:actions|cookie|duration|_FLOW|NXST|OFPST|reply))")
_DELETION = re.compile(r"(?i)delete(?:_strict)?(?:\s+\S+)?$")  # in a file for add-flows
_GROUP = re.compile(r"(?i)(?:\w+\s+)?group_id\s*[=:]")


@dataclass(frozen=True, slots=True)
class Line:
    """A rule or a group that is yet to be parsed."""

    text: str
    path: Path
    number: int
    is_group: bool

    @property
    def place(self) -> str:
        return f"{self.path}:{self.number}"


@dataclass(slots=True)
class Section:
    """What a file says about one switch."""

    lines: list[Line] = field(default_factory=list)
    show: ShowReader = field(default_factory=ShowReader)


def read_dump(path: Path) -> dict[str, Section]:
    """The file's sections by the name that a Mininet banner or a shell command gives, else under ""."""
    return _Reader(path).read(read_lines(path))


class _Reader:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._sections: dict[str, Section] = {}
        self._switch = ""
        self._command = ""
        self._dumped: dict[tuple[str, str], int] = {}  # (switch, command) -> the line where that starts
        self._start = 0  # the line of the latest banner or command
        self._more: list[bool] = []  # for each reply header since then, whether it promises another
        self._is_finished = False  # whether rules have followed a last reply since then
        self._partial: dict[str, int] = {}  # switch -> the line of a command that lists only some rules
        self._prose: list[tuple[int, str]] = []
        self._is_dump = False

    def read(self, lines: Iterable[tuple[int, str]]) -> dict[str, Section]:
        number = 0
        for number, raw in lines:
            text = (_COLOUR.sub("", raw) if "\x1b" in raw else raw).strip()
            try:
                self._line(number, text)
            except InputError as error:
                raise error.at(f"{self._path}:{number}") from None
        if self._is_cut_off():
            raise InputError(_CUT_OFF, f"{self._path}:{number}")
        for switch, line in self._partial.items():
            if (switch, "dump-flows") not in self._dumped or self._dumped[switch, "dump-flows"] == line:
                _log.warning(_PARTIAL, self._path, line)
        if self._prose and not self._is_dump:
            number, text = self._prose[0]
            raise InputError(f"{excerpt(text)} is not output of ovs-ofctl", f"{self._path}:{number}")
        return self._sections

    def _is_cut_off(self) -> bool:
        """`sort` can put the last reply's header before the others, but then no rule comes between them."""
        return bool(self._more) and self._more[-1] and (self._is_finished or all(self._more))

    def _section(self) -> Section:
        self._is_dump = True
        return self._sections.setdefault(self._switch, Section())

    def _line(self, number: int, text: str) -> None:
        if found := _MININET.fullmatch(text):
            self._begin(number, found[1])
        elif (found := _COMMAND.search(text)) and "actions=" not in text[: found.end(2)]:
            self._run(number, *found.groups())
        elif not text or text.startswith("#") or _LOG.match(text):
            pass
        elif _FAILURE.match(text):
            raise InputError(f"the command that made this file failed: {excerpt(text, 100)}")
        elif found := _HEADER.match(text):
            self._header(number, text, found[1])
        elif self._switch in self._sections and self._section().show.read(text):
            pass
        elif _RULE_LIKE.search(text) or _GROUP.match(text) or _DELETION.match(text):
            self._keep(number, text)
        elif ShowReader.is_port(text):
            self._section().show.read(text)
        elif _ELISION.fullmatch(text):
            raise InputError(f"{excerpt(text)} stands for lines that were left out; save the whole dump")
        elif not (_PROMPT.match(text) or re.fullmatch(r"[-=*_~]{3,}|```\w*|\*\*\* .*", text)):
            self._other(number, text)

    def _begin(self, number: int, switch: str) -> None:
        if self._is_cut_off():
            raise InputError(_CUT_OFF)
        self._switch, self._start, self._more, self._is_finished = switch, number, [], False
        if switch:
            self._section()

    def _run(self, number: int, program: str, command: str, rest: str) -> None:
        target, *filters = _OPTION.sub("", re.split(r"[|>;&]", rest)[0]).split() or [""]
        if program == "dpctl":  # Mininet's, which takes no switch and prints a banner for each
            target, filters = "", [target, *filters]
        self._command = " ".join([command, *filters])
        self._begin(number, target.strip("\"'"))
        self._is_dump = True
        if command == "dump-flows" and ("=" in "".join(filters) or _SIEVE.search(rest)):
            self._partial.setdefault(self._switch, number)

    def _header(self, number: int, text: str, rest: str) -> None:
        self._section().show.read(text)
        if re.search(r"_(?:FLOW|GROUP_DESC)", text.upper()):
            if "_FLOW" in text.upper() and not all(self._more):
                _log.warning(_SECOND_DUMP, self._path, number)
            self._more.append("[more]" in rest)
        if re.search(r"(?i)actions\s*=|group_id\s*=", rest):  # the line break after the header was lost
            self._keep(number, rest.replace("flags=[more]", "").strip())

    def _keep(self, number: int, text: str) -> None:
        is_group = bool(_GROUP.match(text))
        self._is_finished |= bool(self._more) and not self._more[-1]
        first = self._dumped.setdefault((self._switch, self._command or str(is_group)), self._start)
        if first != self._start:
            raise InputError(f"this switch was already dumped at line {first or 1}; keep one of the two")
        self._section().lines.append(Line(text, self._path, number, is_group))

    def _other(self, number: int, text: str) -> None:
        """Text above the rules is a title. Below a rule, one word is more likely the end of that rule."""
        section = self._sections.get(self._switch)
        if section and section.lines:
            if len(text.split()) == 1:
                raise InputError(f"{excerpt(text)} is not a rule; was a long line wrapped?")
            _log.warning("%s:%d: passing over %s, which is not a rule", self._path, number, excerpt(text))
        self._prose.append((number, text))
