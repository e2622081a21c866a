"""Reads a folder in APKeep's format: `updates`, `topo.txt` and `vlan.txt`, for destination-only networks."""

import os
from array import array
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path

from veriproxy.errors import InputError
from veriproxy.formats.config import check_name
from veriproxy.formats.names import PortNames
from veriproxy.formats.routes import RoutePacker
from veriproxy.formats.text import excerpt, read_lines
from veriproxy.model.actions import Output
from veriproxy.model.change import Change, Command, FlowMod, PortChange
from veriproxy.model.match import Match
from veriproxy.model.rule import Rule
from veriproxy.model.topology import Link, Port, PortFlag

EDGE = "edge"  # port 1 of every device, which the files leave out

_UPDATE = "+ fwd DEVICE ADDRESS LENGTH PORT PRIORITY"


class ApkeepTrace:
    """The whole trace, at 11 bytes an update. Devices become switches, whose ports are numbered as met."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._ports: dict[str, dict[str, int]] = {}
        # A kind is a sign, a device and the ports that it sends to: all of an update but prefix and priority.
        self._kinds: list[tuple[bool, str, tuple[int, ...]]] = []
        self._kind, self._address = array("I"), array("I")
        self._length, self._priority = array("B"), array("H")
        peers = self._read_links()
        self._read_updates(self._read_vlans())

        # A node with no rules is an exit. So is a port with no link, which is enough unless the port has
        # other peers too; then the node stays, with one rule that lets everything out.
        routers = dict.fromkeys(device for _, device, _ in self._kinds)
        self.links = tuple(
            Link(source, target)
            for source, targets in peers.items()
            if source.switch in routers and any(target.switch in routers for target in targets)
            for target in targets
        )
        self._exits = dict.fromkeys(k.target.switch for k in self.links if k.target.switch not in routers)
        self.switches = (*routers, *(check_name(node, "device") for node in self._exits))
        self.names = PortNames()
        for switch in self.switches:
            self.names.list_ports(switch, {number: name for name, number in self._ports[switch].items()})

    def __len__(self) -> int:
        return len(self._kind)

    def start(self) -> Iterator[Change]:
        """What is there before the first update."""
        for switch in self.switches:
            for number in self._ports[switch].values():
                yield PortChange(Port(switch, number), PortFlag.PRESENT)
        for switch in self._exits:
            yield FlowMod(switch, Command.ADD, Rule(Match(), (Output(1),), priority=0))

    def batches(self, switch_id: Callable[[str], int], count: int, size: int) -> Iterator[bytes]:
        """The first `count` updates as records, `size` at a time."""
        packers = [RoutePacker(_template(*kind), switch_id).pack for kind in self._kinds]
        columns = (self._kind, self._address, self._length, self._priority)
        for start in range(0, count, size):
            rows = zip(*(column[start : min(start + size, count)] for column in columns), strict=True)
            yield b"".join([packers[k](address, length, priority) for k, address, length, priority in rows])

    def _port(self, device: str, name: str) -> Port:
        ports = self._ports.setdefault(device, {EDGE: 1})
        return Port(device, ports.setdefault(name + "." * (name == EDGE), len(ports) + 1))

    def _read_links(self) -> dict[Port, dict[Port, None]]:
        peers: dict[Port, dict[Port, None]] = defaultdict(dict)
        path = self._folder / "topo.txt"
        for number, words in _rows(path):
            try:
                if len(words) != 4:
                    raise InputError(f"expected DEVICE PORT DEVICE PORT, not {excerpt(' '.join(words))}")
                peers[self._port(*words[:2])][self._port(*words[2:])] = None
            except InputError as error:
                raise error.at(f"{path}:{number}") from None
        return peers

    def _read_vlans(self) -> dict[tuple[str, str], list[str]]:
        members: dict[tuple[str, str], list[str]] = {}
        path = self._folder / "vlan.txt"
        for number, words in _rows(path) if os.path.lexists(path) else ():
            if len(words) < 3:
                raise InputError(
                    f"expected DEVICE VLAN PORT..., not {excerpt(' '.join(words))}", f"{path}:{number}"
                )
            members.setdefault((words[0], words[1]), []).extend(words[2:])
        return members

    def _read_updates(self, vlans: dict[tuple[str, str], list[str]]) -> None:
        kinds: dict[tuple[str, str, str], int] = {}
        path = self._folder / "updates"
        for number, words in _rows(path):
            try:
                if len(words) != 7 or words[0] not in ("+", "-") or words[1].lower() != "fwd":
                    if not self._kinds and _is_title(words):
                        continue
                    raise _not_an_update(words)
                sign, _, device, address, length, port, priority = words
                kind = kinds.get((sign, device, port))
                if kind is None:
                    kind = kinds[sign, device, port] = len(self._kinds)
                    members = dict.fromkeys(vlans.get((device, port), [port]))
                    outputs = tuple(self._port(device, member).number for member in members)
                    self._kinds.append((sign == "+", check_name(device, "device"), outputs))
                self._address.append(_number(address, 0xFFFFFFFF, "address"))
                self._length.append(_number(length, 32, "prefix length"))
                self._priority.append(_number(priority, 0xFFFF, "priority"))
                self._kind.append(kind)
            except InputError as error:
                raise error.at(f"{path}:{number}") from None
        if not self._kinds:
            raise InputError(f"it has no updates; one reads {_UPDATE}", str(path))


def _template(adds: bool, device: str, outputs: tuple[int, ...]) -> FlowMod:
    if adds:
        return FlowMod(device, Command.ADD, Rule(Match(), tuple(map(Output, outputs))))
    # The port is part of what a line deletes: a rule that has since taken this one's place stays.
    return FlowMod(device, Command.DELETE_STRICT, Rule(Match(), ()), out_port=outputs[0])


def _rows(path: Path) -> Iterator[tuple[int, list[str]]]:
    for number, line in read_lines(path):
        words = line.split()
        if words and words[0][0] != "#":
            yield number, words


def _is_title(words: list[str]) -> bool:
    return words[0][0] not in "+-" and not {"fwd", "acl"} & {word.lower() for word in words}


def _not_an_update(words: list[str]) -> InputError:
    if len(words) > 1 and words[1].lower() == "acl":
        return InputError("this is an ACL rule, and this version replays only destination-only networks")
    return InputError(f"expected {_UPDATE}, not {excerpt(' '.join(words))}")


def _number(text: str, highest: int, what: str) -> int:
    if text.isascii() and text.isdigit() and len(text) < 20 and (number := int(text)) <= highest:
        return number
    raise InputError(f"the {what} is {excerpt(text)}, not a decimal number from 0 to {highest}")
