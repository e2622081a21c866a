"""What a parser's shape says: which header can follow which, and which are the standard ones."""

from collections.abc import Iterable, Iterator

from veriproxy.p4.code import Extract, Var
from veriproxy.p4.program import Program

TAGS = ("vlan", "inner vlan")
_TAG_TYPES = (0x8100, 0x88A8, 0x9100)
_ETHER_TYPES = (("ethernet", 96, 16), *((tag, 16, 16) for tag in TAGS))
_PROTOCOL, _NEXT_HEADER = ("ipv4", 72, 8), ("ipv6", 48, 8)
# Each protocol's least and greatest width, the fields that select it, and their values.
_PROTOCOLS = {
    "vlan": (32, 32, _ETHER_TYPES[:1], _TAG_TYPES),
    "inner vlan": (32, 32, _ETHER_TYPES[:2], _TAG_TYPES),
    "ipv4": (160, 160, _ETHER_TYPES, (0x0800,)),
    "ipv6": (320, 320, _ETHER_TYPES, (0x86DD,)),
    "tcp": (32, 160, (_PROTOCOL, _NEXT_HEADER), (6,)),
    "udp": (32, 64, (_PROTOCOL, _NEXT_HEADER), (17,)),
    "icmp": (16, 4096, (_PROTOCOL,), (1,)),
    "icmpv6": (16, 4096, (_NEXT_HEADER,), (58,)),
}


def states_from(program: Program, starts: Iterable[str | None]) -> list[str]:
    """Those that the parser can get to, the starts too."""
    found = [name for name in dict.fromkeys(starts) if name]
    for name in found:
        following = dict.fromkeys(one.next for one in program.states[name].transitions)
        found += [one for one in following if one and one not in found]
    return found


def extracted(program: Program, state: str, start: int = 0) -> list[str]:
    """The headers that a state may fill, from its statement `start`."""
    names = (one.name for one in program.states[state].body[start:] if isinstance(one, Extract))
    return [header for name in names for header in program.stacks.get(name, (name,))]


def followers(program: Program) -> dict[str, set[str]]:
    """For each header, those that the parser may extract after it."""
    found: dict[str, set[str]] = {name: set() for name in program.headers}
    for name, state in program.states.items():
        later = states_from(program, (one.next for one in state.transitions))
        beyond = {header for one in later for header in extracted(program, one)}
        for at, statement in enumerate(state.body):
            if isinstance(statement, Extract):
                for header in program.stacks.get(statement.name, (statement.name,)):
                    found[header] |= beyond.union(extracted(program, name, at + 1))
    return found


def next_extracts(program: Program, state: str | None, start: int = 0) -> set[str]:
    """The headers and stacks that may be filled first, from a state's statement `start`."""
    found, waiting = set(), [(state, start)]
    for name, at in waiting:
        if name is None:
            continue
        if first := next((one for one in program.states[name].body[at:] if isinstance(one, Extract)), None):
            found.add(first.name)
        else:
            waiting += {(one.next, 0) for one in program.states[name].transitions}.difference(waiting)
    return found


def offset_of(program: Program, var: Var) -> int:
    """Of a field in its header."""
    fields = program.headers[var.header].fields
    return sum(one.width for one in fields[: fields.index(var)])


def standard_headers(program: Program) -> dict[str, str]:
    """Each protocol's header, known by its size and by the values that lead the parser to it."""
    found: dict[str, str] = {}
    for name in sorted(next_extracts(program, program.start) & program.headers.keys()):
        if program.headers[name].width == 112 and program.headers[name].fields[-1].width == 16:
            found.setdefault("ethernet", name)
    for protocol, (least, most, selectors, wanted) in _PROTOCOLS.items():
        for var, value, following in _selections(program):
            place = (offset_of(program, var), var.width)
            if value in wanted and any(
                found.get(one[0]) == var.header and one[1:] == place for one in selectors
            ):
                names = sorted(next_extracts(program, following))
                for name in (header for one in names for header in program.stacks.get(one, (one,))[:2]):
                    if least <= program.headers[name].width <= most and name not in found.values():
                        found.setdefault(protocol, name)
    return found


def _selections(program: Program) -> Iterator[tuple[Var, int, str | None]]:
    """A header's field, a value that a transition needs it to have, and where that leads."""
    for state in program.states.values():
        shift = sum(width for _, width in state.key)
        for part, width in state.key:
            shift -= width
            if (
                isinstance(part, Var)
                and part.header in program.headers
                and part in program.headers[part.header].fields
            ):
                ones = (1 << part.width) - 1
                for one in state.transitions:
                    if one.value is not None and one.mask >> shift & ones == ones:
                        yield part, one.value >> shift & ones, one.next
