"""Reads a folder in APKeep's format: `updates`, `topo.txt` and `vlan.txt`."""

import os
from array import array
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from pathlib import Path

from veriproxy.errors import InputError
from veriproxy.formats.acl import ACL_LINE, DEFAULT_DENY, NODE_PORTS, AccessLists, split_node
from veriproxy.formats.batch import Batch, pack_transaction
from veriproxy.formats.config import check_name
from veriproxy.formats.names import PortNames
from veriproxy.formats.routes import RoutePacker
from veriproxy.formats.text import decimal, excerpt, read_lines
from veriproxy.model.actions import Output
from veriproxy.model.change import Change, Command, FlowMod, PortChange
from veriproxy.model.match import Match
from veriproxy.model.rule import Rule
from veriproxy.model.topology import Link, Port, PortFlag

EDGE = "edge"  # port 1 of every device, which the files leave out

_UPDATE = "+ fwd DEVICE ADDRESS LENGTH PORT PRIORITY"
_ACL_KIND = 0  # its "address" is an index into the ACL updates


class ApkeepTrace:
    """The whole trace, at 11 bytes a route. Devices and ACLs become switches, with ports numbered as met."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._ports: dict[str, dict[str, int]] = {}
        # A kind is a sign, a device and the ports that it sends to: all of an update but prefix and priority.
        self._kinds: list[tuple[bool, str, tuple[int, ...]]] = []
        self._kind, self._address = array("I"), array("I")
        self._length, self._priority = array("B"), array("H")
        self._acls = AccessLists()
        self._acl_updates: list[tuple[FlowMod, ...]] = []
        rows = self._read_links()
        self._read_updates(self._read_vlans())
        routers = dict.fromkeys(device for _, device, _ in self._kinds)
        peers = self._join(rows, routers)
        if both := next((name for name in self._acls.names if EDGE in self._ports.get(name, ())), None):
            raise InputError(f"{both} names both a device and an ACL", str(folder))

        # A node with no rules is an exit. So is a port with no link, which is enough unless the port has
        # other peers too; then the node stays, with one rule that lets everything out.
        active = routers | self._acls.names
        self.links = tuple(
            Link(source, target)
            for source, targets in peers.items()
            if source.switch in active and any(target.switch in active for target in targets)
            for target in targets
        )
        self._exits = dict.fromkeys(k.target.switch for k in self.links if k.target.switch not in active)
        self.switches = (*active, *self._exits)
        self.names = PortNames()
        for switch in self.switches:
            ports = self._ports.setdefault(switch, {})
            self.names.list_ports(switch, {number: name for name, number in ports.items()})

    def __len__(self) -> int:
        return len(self._kind)

    def start(self) -> Iterator[Change]:
        """What is there before the first update."""
        for switch in self.switches:
            for number in self._ports[switch].values():
                yield PortChange(Port(switch, number), PortFlag.PRESENT)
        for switch in self._exits:
            yield FlowMod(switch, Command.ADD, Rule(Match(), (Output(1),), priority=0))
        for switch in self._acls.names:
            yield FlowMod(switch, Command.ADD, DEFAULT_DENY)

    def batches(self, switch_id: Callable[[str], int], limit: int, size: int) -> Iterator[Batch]:
        """Up to `limit` updates, `size` at a time."""
        packers: list[Callable[[int, int, int], bytes]] = [
            lambda index, _, __: pack_transaction(self._acl_updates[index], switch_id),
            *(RoutePacker(_template(*kind), switch_id).pack for kind in self._kinds),
        ]
        columns = (self._kind, self._address, self._length, self._priority)
        count = min(limit, len(self))
        for start in range(0, count, size):
            end = min(start + size, count)
            rows = zip(*(column[start:end] for column in columns), strict=True)
            records = [packers[kind](address, length, priority) for kind, address, length, priority in rows]
            yield Batch(b"".join(records), end - start, end / len(self))

    def _port(self, device: str, name: str) -> Port:
        ports = self._ports.setdefault(device, {EDGE: 1})
        return Port(device, ports.setdefault(name + "." * (name == EDGE), len(ports) + 1))

    def _read_links(self) -> list[tuple[int, list[str]]]:
        path = self._folder / "topo.txt"
        rows = list(_rows(path))
        for number, words in rows:
            if len(words) != 4:
                cause = f"expected DEVICE PORT DEVICE PORT, not {excerpt(' '.join(words))}"
                raise InputError(cause, f"{path}:{number}")
            for node, port in (words[:2], words[2:]):
                if port not in NODE_PORTS:  # whether the others are ACLs', only the updates can tell
                    try:
                        self._port(node, port)
                    except InputError as error:
                        raise error.at(f"{path}:{number}") from None
        return rows

    def _join(
        self, rows: list[tuple[int, list[str]]], routers: Collection[str]
    ) -> dict[Port, dict[Port, None]]:
        """Each port's peers. Both ports of an ACL's node are one port of the ACL's switch."""
        lists = set(self._acls.names)

        def end(node: str, port: str, acl_port: str) -> Port:
            use = None if node in routers or port not in NODE_PORTS else split_node(node, lists)
            if use is None:
                return self._port(node, port)
            if port != acl_port:
                raise InputError(f"{excerpt(node)} is an ACL's node: links lead to inport, and from permit")
            self._acls.names[check_name(use[0], "list")] = None
            ports = self._ports.setdefault(use[0], {})
            return Port(use[0], ports.setdefault(use[1], len(ports) + 1))

        peers: dict[Port, dict[Port, None]] = defaultdict(dict)
        for number, words in rows:
            try:
                peers[end(words[0], words[1], "permit")][end(words[2], words[3], "inport")] = None
            except InputError as error:
                raise error.at(f"{self._folder / 'topo.txt'}:{number}") from None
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
                    self._read_other(words)
                    continue
                sign, _, device, address, length, port, priority = words
                kind = kinds.get((sign, device, port))
                if kind is None:
                    kind = kinds[sign, device, port] = len(self._kinds) + 1
                    members = dict.fromkeys(vlans.get((device, port), [port]))
                    outputs = tuple(self._port(device, member).number for member in members)
                    self._kinds.append((sign == "+", check_name(device, "device"), outputs))
                self._address.append(decimal(address, 0xFFFFFFFF, "address"))
                self._length.append(decimal(length, 32, "prefix length"))
                self._priority.append(decimal(priority, 0xFFFF, "priority"))
                self._kind.append(kind)
            except InputError as error:
                raise error.at(f"{path}:{number}") from None
        if not self._kind:
            raise InputError(f"it has no updates; one reads {_UPDATE}", str(path))

    def _read_other(self, words: list[str]) -> None:
        kind = words[1].lower() if len(words) > 1 else ""
        if kind == "acl" and words[0] in ("+", "-"):
            self._acl_updates.append(self._acls.update(words))
            self._kind.append(_ACL_KIND)
            self._address.append(len(self._acl_updates) - 1)
            self._length.append(0)
            self._priority.append(0)
        elif kind == "nat":
            raise InputError("this is a NAT rule; only `fwd` and `acl` lines can be replayed")
        elif self._kind or not _is_title(words):
            form = ACL_LINE if "acl" in (kind, words[0]) else _UPDATE
            raise InputError(f"expected {form}, not {excerpt(' '.join(words))}")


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
