"""The names that ports have in dumps and traces, and numbers for the ports that have only a name."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping

from veriproxy.errors import InputError, suggest
from veriproxy.formats.text import excerpt
from veriproxy.model.topology import LinkKind, Port, port_name

# Made-up numbers fit OpenFlow 1.0's 16 bits, and are above those that Open vSwitch hands out by itself.
_MADE_UP = range(50001, 0xFF00)
_NUMBER = re.compile(r"\b[56]\d{4}\b")
_PORT_IN_TEXT = re.compile(
    r"(?:(port[=:]|output:|enqueue[:(]|resubmit[:(]|set_field:(?=\d+->in_port))|(?<=[: ]))([56]\d{4})\b"
    r"(?!->(?!in_port))"
)
_NAME_LENGTH = 15  # what OpenFlow keeps of an interface's name

_PATCH = re.compile(r"patch\b|patch_|(?:int|phy)-br")
_TUNNEL = re.compile(r"(?:vxlan|geneve|gre|stt|erspan)(?![a-z])|ovn-[0-9a-f]{6}-\d|tun[0-9a-f]{11}")


class PortNames:
    """A made-up number is unique in the whole network, and no user needs to see it: see `respell`."""

    def __init__(self) -> None:
        self._numbers: dict[str, dict[str, int]] = {}
        self._names: dict[Port, str] = {}
        self._listed: set[str] = set()  # the switches whose every port is known
        self._ambiguous: set[tuple[str, str]] = set()
        self._made_up: dict[int, str] = {}
        self._reserved: dict[tuple[str, str], int] = {}
        self._taken: set[int] = set()
        self._quoted: set[str] = set()
        self._free = iter(_MADE_UP)

    def fresh(self) -> "PortNames":
        """An empty table for another snapshot of this network, in which a name gets the same number."""
        other = PortNames()
        other._reserved, other._taken, other._free = self._reserved, self._taken, self._free
        for switch, numbers in self._numbers.items():
            for name, number in numbers.items():
                other._reserved[switch, name] = number
        other._made_up = self._made_up
        return other

    def list_ports(self, switch: str, names: Mapping[int, str]) -> None:
        """Gives all the ports of a switch. Any other name is then an error."""
        self._listed.add(switch)
        numbers = self._numbers.setdefault(switch, {})
        for number, name in names.items():
            if name:
                self._names[Port(switch, number)] = name
                if numbers.setdefault(name, number) != number:
                    self._ambiguous.add((switch, name))

    def scan(self, text: str) -> None:
        """Looks over a rule before any is parsed, so that none of its numbers is made up."""
        self._quoted.update(re.findall(r'"([^"]*)"', text))
        self._taken.update(map(int, _NUMBER.findall(text)))

    def number(self, switch: str, name: str, *, add: bool = True) -> int:
        """The port's number. With `add`, a switch whose ports aren't listed gains a port for a new name."""
        numbers = self._numbers.setdefault(switch, {})
        known = name if name in numbers else name[:_NAME_LENGTH]
        if (switch, known) in self._ambiguous:
            raise InputError(f"several ports of {switch} are named {excerpt(known)}: use the number")
        if known in numbers:
            return numbers[known]
        if switch in self._listed or not add:
            raise InputError(f"{switch} has no port named {excerpt(name)}{suggest(name, numbers)}")
        mininet = re.fullmatch(rf"{re.escape(switch)}-eth([1-9]\d{{0,3}})", name)
        if not name.isprintable() or not (name in self._quoted or re.fullmatch(r"[^\W\d][\w.@/-]*", name)):
            raise InputError(f"{excerpt(name)} is neither a port's number nor its name")
        numbers[name] = int(mininet[1]) if mininet else self._make_up(switch, name)
        self._names[Port(switch, numbers[name])] = name
        return numbers[name]

    def _make_up(self, switch: str, name: str) -> int:
        number = self._reserved.get((switch, name))
        if number is None:
            number = next((n for n in self._free if n not in self._taken), None)
            if number is None:
                raise InputError(f"over {len(_MADE_UP):,} ports have no number: add the .show files")
            self._made_up[number] = name
        return number

    def of(self, switch: str, *, add: bool = True) -> Mapping[str, int]:
        """`number` for one switch, in the form that the rule parser takes."""
        return _SwitchPorts(self, switch, add)

    def by_switch(self, switches: Iterable[str]) -> dict[str, Mapping[str, int]]:
        """For Topology.port_names: the names that are known."""
        return {switch: self.of(switch, add=False) for switch in switches}

    def is_listed(self, switch: str) -> bool:
        """Whether every port of the switch is known."""
        return switch in self._listed

    def named(self, switch: str) -> dict[int, str]:
        """The switch's ports that have names."""
        return {
            number: self._names[Port(switch, number)] for number in self._numbers.get(switch, {}).values()
        }

    def unnumbered(self, switch: str) -> list[str]:
        """The names of the switch's ports whose real numbers are unknown."""
        return [name for name, number in self._numbers.get(switch, {}).items() if number in self._made_up]

    def label(self, switch: str, number: int) -> str:
        """A port as a report shows it: 2, 2(eth1), or eth1 where its number is unknown."""
        if number in self._made_up:
            return self._made_up[number]
        name = self._names.get(Port(switch, number))
        return f"{port_name(number)}({name})" if name else port_name(number)

    def respell(self, text: str, *, quotes: bool = True) -> str:
        """Rules, packets or a message, with names in place of the made-up numbers.

        Without `quotes`, for text that is itself quoted, a name keeps only the characters that are safe.
        """

        def name(found: re.Match[str]) -> str:
            spelt = self._made_up.get(int(found[2]))
            if spelt is None:
                return found[0]
            if not quotes:
                spelt = re.sub(r"[^\w.:/@-]", "?", spelt)
            elif found[1] and not re.fullmatch(r"[A-Za-z][A-Za-z0-9]*", spelt):
                spelt = json.dumps(spelt)  # as ovs-ofctl quotes it
            return (found[1] or "") + spelt

        return _PORT_IN_TEXT.sub(name, text) if self._made_up else text

    def respell_json(self, value: object, key: str = "") -> object:
        """`respell` for a violation or an outcome in JSON."""
        if isinstance(value, dict):
            return {name: self.respell_json(item, name) for name, item in value.items()}
        if isinstance(value, list):
            return [self.respell_json(item, key) for item in value]
        if isinstance(value, int) and key.endswith("port"):
            return self._made_up.get(value, value)
        return self.respell(value) if isinstance(value, str) else value

    def link_kind(self, one: Port, other: Port) -> LinkKind:
        """What the usual names of patch and tunnel ports say, if both ends' names agree."""
        names = [self._names.get(port, "") for port in (one, other)]
        for pattern, kind in ((_PATCH, LinkKind.PATCH), (_TUNNEL, LinkKind.TUNNEL)):
            if any(names) and all(pattern.match(name) for name in names if name):
                return kind
        return LinkKind.AUTO


class _SwitchPorts(Mapping[str, int]):
    def __init__(self, names: PortNames, switch: str, add: bool) -> None:
        self._names, self._switch, self._add = names, switch, add

    def __getitem__(self, name: str) -> int:
        return self._names.number(self._switch, name, add=self._add)

    def __contains__(self, name: object) -> bool:
        """Only a name that is known: a word that merely might be a port, like a misspelt action, is none."""
        return name in self._names._numbers.get(self._switch, ())

    def __iter__(self) -> Iterator[str]:
        return iter(self._names.named(self._switch).values())

    def __len__(self) -> int:
        return len(self._names.named(self._switch))
