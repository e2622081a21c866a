"""Reads the project's own trace format: on each line a switch, then a change."""

import logging
import re
from array import array
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path

from veriproxy.errors import InputError
from veriproxy.formats.batch import Batch
from veriproxy.formats.config import check_name
from veriproxy.formats.lines import without_comment
from veriproxy.formats.names import PortNames
from veriproxy.formats.network import named_ports
from veriproxy.formats.text import excerpt, read_lines
from veriproxy.model.change import Change, PortChange, parse_change
from veriproxy.model.records import pack, renumber
from veriproxy.model.topology import Link, Port, PortFlag

_CHANGE_LIKE = re.compile(r"(?i)[=]|^\S+\s+(?:add|modify|delete|port\s+\d|group)|^[-+]\s|^\.version\s")
_OTHER_FORMATS = {
    r"\.version\s": "a recording is read from a file, and its version line comes first",
    r"[-+]\s+(?:fwd|acl)\s": "this is APKeep's format: replay the folder that holds it",
    r"\d+ @\S.*->": "this is a Rocketfuel map, not a trace: it goes after --topology",
    r"<\?xml|<graphml": "this is XML, not a trace: a GraphML map goes after --topology",
    r"(?:OFPST|NXST)_FLOW |(?:cookie|table|priority)=": (
        "this is a line of a flow table, which names no switch: `veriproxy check` reads those"
    ),
}
_log = logging.getLogger(__name__)


class ChangeTrace:
    """The whole trace, held as records."""

    links: tuple[Link, ...] = ()  # they come from the configuration

    def __init__(self, path: Path) -> None:
        self.names = PortNames()
        self._records = bytearray()
        self._starts = array("Q", [0])
        self._ports: dict[str, set[int]] = defaultdict(set)
        ids: dict[str, int] = {}
        titles = []
        for number, line in read_lines(path):
            text = without_comment(line)
            if not text:
                continue
            if not ids and not _CHANGE_LIKE.search(text):
                titles.append((number, text))
                continue
            try:
                change = parse_change(text)
                ids.setdefault(check_name(change.switch, "switch"), len(ids))
                self._records += pack(change, ids.__getitem__)
            except InputError as error:
                raise (_other_format(text) or error).at(f"{path}:{number}") from None
            self._starts.append(len(self._records))
            self._ports[change.switch].update(named_ports(change))
        for number, text in titles:
            if not ids or text.split()[0] in ids:
                raise InputError(f"{excerpt(text)} is not a change", f"{path}:{number}")
            _log.warning("%s:%d: passing over %s, which is not a change", path, number, excerpt(text))
        if not ids:
            raise InputError("it has no changes", str(path))
        self.switches = tuple(ids)

    def __len__(self) -> int:
        return len(self._starts) - 1

    def start(self) -> Iterator[Change]:
        """Each port that the trace names is up from the start."""
        for switch, numbers in self._ports.items():
            for number in sorted(numbers):
                yield PortChange(Port(switch, number), PortFlag.PRESENT)

    def batches(self, switch_id: Callable[[str], int], limit: int, size: int) -> Iterator[Batch]:
        """Up to `limit` updates, `size` at a time."""
        count = min(limit, len(self))
        ids = [switch_id(switch) for switch in self.switches]
        for first in range(0, count, size):
            starts = self._starts[first : min(first + size, count) + 1]
            batch = self._records[starts[0] : starts[-1]]
            renumber(batch, (start - starts[0] for start in starts[:-1]), ids)
            yield Batch(bytes(batch), len(starts) - 1, (first + len(starts) - 1) / len(self))


def _other_format(line: str) -> InputError | None:
    """For a line that is not a change, but is plainly from another kind of file."""
    causes = (cause for pattern, cause in _OTHER_FORMATS.items() if re.match(pattern, line))
    return next(map(InputError, causes), None)
