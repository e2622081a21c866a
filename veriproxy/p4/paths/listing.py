"""Lists the MRI records in a capture, where there is a program but no network to compare them with."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from veriproxy.errors import InputError
from veriproxy.formats.pcap import PcapFile
from veriproxy.p4.paths.capture import ETHERNET, Route
from veriproxy.p4.paths.layout import Meaning, read_layout
from veriproxy.p4.paths.records import Skipped, read_trail
from veriproxy.p4.paths.report import MOST, skipped_lines
from veriproxy.p4.program import Program
from veriproxy.report.escape import printable


class Listing:
    """Packets go together if their records have the same ids and ports."""

    def __init__(self, program: Program) -> None:
        layout = read_layout(program)
        if layout is None:
            raise InputError("it parses no hop records in IP option 31", program.name)
        self._layout = layout
        self._telling = sum(one.bits for one in layout.fields if one.meaning is not Meaning.OTHER)
        self._routes: dict[tuple[int, ...], Route] = {}
        self._skipped: Counter[Skipped] = Counter()
        self.notes: list[str] = []

    @property
    def _packets(self) -> int:
        return self._skipped.total() + sum(one.count for one in self._routes.values())

    def read(self, path: Path) -> None:
        capture = PcapFile(path)
        for link, frame in capture.frames():
            trail = read_trail(frame, self._layout) if link == ETHERNET else Skipped.FOREIGN
            if isinstance(trail, Skipped):
                self._skipped[trail] += 1
            elif records := [one for one in trail.records if one is not None]:
                key = tuple(one & self._telling for one in records)
                if key not in self._routes:
                    self._routes[key] = Route([self._layout.values(one) for one in records])
                self._routes[key].count += 1
            else:
                self._skipped[Skipped.NO_RECORDS] += 1
        self._skipped[Skipped.CUT_OFF] += bool(capture.cut_off)
        if capture.damage:
            self.notes.append(
                f"The capture can't be read past packet {capture.last.packet}: {capture.damage}."
            )

    def json(self) -> dict[str, object]:
        return {
            "packets": self._packets,
            "compared": 0,
            "skipped": {reason.value: self._skipped[reason] for reason in Skipped},
            "partial": 0,
            "paths": [
                {"switches": [], "count": one.count, "records": one.records} for one in self._routes.values()
            ],
            "faults": [],
        }

    def lines(self) -> Iterator[str]:
        for route in list(self._routes.values())[:MOST]:
            yield f"RECORDS  {route.count:,} packet{'s' * (route.count > 1)}; the first has"
            for number, record in enumerate(route.records, 1):
                yield printable(
                    f"  {number}. " + " ".join(f"{name}={value}" for name, value in record.items())
                )
        if len(self._routes) > MOST:
            yield f"(and {len(self._routes) - MOST:,} more paths)"
        yield from skipped_lines(self._skipped)
        yield f"0 of {self._packets:,} packet{'s' * (self._packets != 1)} compared: nothing was checked"
