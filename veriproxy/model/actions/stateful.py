"""Reads and prints the actions that take a list of options: controller, ct, nat and learn."""

import re
from collections.abc import Callable, Iterable
from dataclasses import replace

from veriproxy.errors import InputError
from veriproxy.model.actions import kinds
from veriproxy.model.actions.kinds import DEFAULT_PRIORITY, WHOLE_PACKET, Action, LearnFlag, NatFlag, Reason
from veriproxy.model.fields import Format, Subfield
from veriproxy.model.syntax import (
    ALL_TABLES,
    PortNames,
    format_hex,
    is_number,
    items,
    nearest,
    parse_number,
    parse_table,
    quote,
)
from veriproxy.model.topology import ReservedPort
from veriproxy.model.values import (
    action_field_name,
    find_field,
    format_address,
    format_subfield,
    format_value,
    named_width,
    names_field,
    parse_address,
    parse_subfield,
    parse_value,
)

_REASONS = {reason.name.lower(): int(reason) for reason in Reason}
_ALGS = {"ftp": 21, "tftp": 69}
_NAT_FLAGS = {name.lower(): int(flag) for name, flag in NatFlag.__members__.items()}
_LEARN_FLAGS = {name.lower(): int(flag) for name, flag in LearnFlag.__members__.items()}
_LEARN_TIMEOUTS = ("idle_timeout", "hard_timeout", "fin_idle_timeout", "fin_hard_timeout")
_LEARN_WIDTHS = dict.fromkeys((*_LEARN_TIMEOUTS, "priority"), 16) | {"cookie": 64, "limit": 32}

_PORT_RANGE = r"(?::([0-9]+)(?:-([0-9]+))?)?"
_NAT_RANGES = (
    (32, re.compile(r"([0-9.]+)(?:-([0-9.]+))?" + _PORT_RANGE)),
    (128, re.compile(r"\[([^]]+)\](?:-\[([^]]+)\])?" + _PORT_RANGE)),
    (128, re.compile(r"([^-]+)(?:-([^-]+))?()()")),
)


class UnmodelledOptionError(Exception):
    """The action is valid, but has an option that makes it one that the model doesn't cover."""


def _no_option(action: str, name: str, known: Iterable[str]) -> InputError:
    return InputError(f"{action} has no option {quote(name)}{nearest(name.lower(), known)}")


def _named_number(text: str, names: dict[str, int], bits: int, what: str) -> int:
    if is_number(text):
        return parse_number(text, bits, what)
    if text.lower() not in names:
        raise InputError(f"{what}: {quote(text)} is not one of {', '.join(names)}")
    return names[text.lower()]


def _number_name(number: int, names: dict[str, int]) -> str:
    return next((name for name, value in names.items() if value == number), str(number))


def parse_bytes(text: str, what: str) -> bytes:
    """Pairs of hex digits, with or without dots between."""
    try:
        return bytes.fromhex(text.replace(".", " "))
    except ValueError:
        raise InputError(f"{what}: {quote(text)} is not a list of bytes in hex") from None


def parse_controller(text: str) -> Action:
    """The argument of controller, controller:MAX_LEN or controller(OPTIONS)."""
    action = kinds.Controller()
    for key, value, _ in items(f"max_len={text}" if text.isdigit() else text):
        match key.lower():
            case "max_len":
                action = replace(action, max_len=parse_number(value, 16, "max_len"))
            case "reason":
                action = replace(action, reason=_named_number(value, _REASONS, 8, "reason"))
            case "id":
                action = replace(action, id=parse_number(value, 16, "id"))
            case "userdata":
                action = replace(action, userdata=parse_bytes(value, "userdata"))
            case "pause":
                action = replace(action, pause=True)
            case "meter_id":
                action = replace(action, meter=parse_number(value, 32, "meter_id"))
            case _:
                raise _no_option(
                    "controller", key, ("max_len", "reason", "id", "userdata", "pause", "meter_id")
                )
    if action == kinds.Controller(action.max_len):
        return kinds.Output(ReservedPort.CONTROLLER, action.max_len)
    return action


def format_controller(action: kinds.Controller) -> str:
    """As controller(OPTIONS)."""
    return _call(
        "controller",
        action.reason != Reason.ACTION and f"reason={_number_name(action.reason, _REASONS)}",
        action.max_len != WHOLE_PACKET and f"max_len={action.max_len}",
        action.id and f"id={action.id}",
        bool(action.userdata) and f"userdata={action.userdata.hex('.')}",
        action.pause and "pause",
        action.meter and f"meter_id={action.meter}",
    )


def _call(name: str, *options: str | int) -> str:
    """NAME(OPTIONS), without the options that are false."""
    return f"{name}({','.join(str(option) for option in options if option)})"


def parse_ct(text: str, parse_nested: Callable[[str], tuple[Action, ...]]) -> kinds.Ct:
    """The argument of ct. `parse_nested` reads that of its exec."""
    action = kinds.Ct()
    nat: tuple[Action, ...] = ()
    for key, value, _ in items(text):
        match key.lower():
            case "commit":
                action = replace(action, commit=True)
            case "force":
                action = replace(action, force=True)
            case "table":
                action = replace(action, table=parse_table(value))
            case "zone":
                action = replace(action, zone=_parse_zone(value))
            case "alg":
                action = replace(action, alg=_named_number(value, _ALGS, 16, "alg"))
            case "nat":
                nat = (_parse_nat(value),)
            case "exec":
                action = replace(action, actions=action.actions + parse_nested(value))
            case _:
                raise _no_option("ct", key, ("commit", "force", "table", "zone", "alg", "nat", "exec"))
    if action.force and not action.commit:
        raise InputError("ct takes force only with commit")
    return replace(action, actions=nat + action.actions)


def _parse_zone(text: str) -> int | Subfield:
    if not text[:1].isalpha():
        return parse_number(text, 16, "zone")
    zone = parse_subfield(text)
    if zone.width != 16:
        raise InputError(f"a zone has 16 bits, and {quote(text)} has {zone.width}")
    return _whole(zone)


def format_ct(action: kinds.Ct, format_nested: Callable[[Iterable[Action]], str]) -> str:
    """As ct(OPTIONS). `format_nested` prints the actions of its exec."""
    nat = [format_nat(inner) for inner in action.actions if isinstance(inner, kinds.Nat)]
    others = [inner for inner in action.actions if not isinstance(inner, kinds.Nat)]
    zone = format_subfield(action.zone) if isinstance(action.zone, Subfield) else action.zone
    return _call(
        "ct",
        action.commit and "commit",
        action.force and "force",
        action.table != ALL_TABLES and f"table={action.table}",
        zone and f"zone={zone}",
        *nat,
        bool(others) and f"exec({format_nested(others)})",
        action.alg and f"alg={_number_name(action.alg, _ALGS)}",
    )


def _parse_nat(text: str) -> kinds.Nat:
    nat, flags = kinds.Nat(), 0
    for key, value, _ in items(text):
        if key.lower() not in _NAT_FLAGS:
            raise _no_option("nat", key, _NAT_FLAGS)
        flags |= _NAT_FLAGS[key.lower()]
        if value:
            nat = _parse_nat_range(value)
    if flags & NatFlag.SRC and flags & NatFlag.DST:
        raise InputError("nat takes src or dst, not both")
    return replace(nat, flags=flags) if flags & (NatFlag.SRC | NatFlag.DST) else kinds.Nat()


def _parse_nat_range(text: str) -> kinds.Nat:
    for width, pattern in _NAT_RANGES:
        if found := pattern.fullmatch(text):
            first, last, first_port, last_port = found.groups()
            low, high = (parse_address(address, width, "nat") for address in (first, last or first))
            ports = [parse_number(port or "0", 16, "nat") for port in (first_port, last_port or first_port)]
            if low <= high and ports[0] <= ports[1]:
                return kinds.Nat(0, width, low, high, *ports)
            break
    raise InputError(f"nat: {quote(text)} is not a range such as 10.0.0.1-10.0.0.9:1024-2047")


def format_nat(nat: kinds.Nat) -> str:
    """As nat or nat(OPTIONS)."""
    names = [name for name, flag in _NAT_FLAGS.items() if nat.flags & flag]
    if not nat.flags & (NatFlag.SRC | NatFlag.DST):
        return "nat"
    if nat.address_width:
        ends = [format_address(end, nat.address_width) for end in sorted({nat.min_address, nat.max_address})]
        if nat.address_width == 128 and nat.min_port:
            ends = [f"[{end}]" for end in ends]
        names[0] += "=" + "-".join(ends)
        if nat.min_port:
            names[0] += ":" + "-".join(map(str, sorted({nat.min_port, nat.max_port})))
    return _call("nat", *names)


def parse_learn(text: str, ports: PortNames) -> kinds.Learn:
    """The argument of learn."""
    numbers = {"flags": 0}
    specs: list[Action] = []
    for key, value, _ in items(text):
        name = key.lower()
        if name == "table":
            numbers[name] = parse_table(value)
        elif name in _LEARN_WIDTHS:
            numbers[name] = parse_number(value, _LEARN_WIDTHS[name], name)
        elif name in _LEARN_FLAGS:
            numbers["flags"] |= _LEARN_FLAGS[name]
        elif name == "result_dst":
            raise UnmodelledOptionError
        elif name == "output":
            specs.append(kinds.LearnOutput(_whole(parse_subfield(value))))
        elif name == "load":
            source, _, target_text = value.rpartition("->")
            target = parse_subfield(target_text)
            specs.append(kinds.LearnLoad(*_learn_pair(target, source, ports)))
        else:
            if "[" not in name and name != "dl_vlan":
                find_field(key, ("table", "load", "output", *_LEARN_WIDTHS, *_LEARN_FLAGS))
            specs.append(kinds.LearnMatch(*_learn_pair(parse_subfield(key), value or key, ports, "[" in key)))
    return kinds.Learn(**numbers, specs=tuple(specs))


def _learn_pair(
    target: Subfield, text: str, ports: PortNames, ranged: bool = True
) -> tuple[Subfield, int | Subfield]:
    """A spec's target, and its source: bits of the packet, or a constant."""
    kept = _whole(replace(target, width=max(1, min(target.width, target.field.width - target.offset))))
    if is_number(text) and ranged:
        return kept, parse_number(text, kept.width, "learn")
    if "[" in text or names_field(text):
        source = parse_subfield(text)
        if source.width != target.width:
            raise InputError(f"learn: {quote(text)} has {source.width} bits, and its target {target.width}")
        return _whole(target), _whole(source)
    if text[:1].isalpha() and target.field.format in (Format.HEX, Format.DECIMAL):
        find_field(text)  # says what is wrong with the name
    value, mask = parse_value(target.field, text, ports)
    if mask != target.field.ones or target.offset or target.width != named_width(target.field):
        raise InputError(f"learn: {quote(text)} must be one value for a whole field, or a number")
    return kept, value & kept.mask


def _whole(bits: Subfield) -> Subfield:
    """A range, which must be one that the header keeps all of."""
    if bits.offset + bits.width > bits.field.width:
        raise UnmodelledOptionError
    return bits


def format_learn(action: kinds.Learn) -> str:
    """As learn(OPTIONS,SPECS)."""
    return _call(
        "learn",
        f"table={action.table}",
        *(f"{name}={getattr(action, name)}" for name in _LEARN_TIMEOUTS if getattr(action, name)),
        action.priority != DEFAULT_PRIORITY and f"priority={action.priority}",
        *(name for name, flag in _LEARN_FLAGS.items() if action.flags & flag),
        action.cookie and f"cookie={action.cookie:#x}",
        action.limit and f"limit={action.limit}",
        *map(str, action.specs),
    )


def format_learn_spec(spec: kinds.LearnMatch | kinds.LearnLoad | kinds.LearnOutput) -> str:
    """One of the items that follow a learn's options."""
    source = format_subfield(spec.source) if isinstance(spec.source, Subfield) else format_hex(spec.source)
    if isinstance(spec, kinds.LearnOutput):
        return f"output:{source}"
    target, field = format_subfield(spec.target), spec.target.field
    if isinstance(spec, kinds.LearnLoad):
        return f"load:{source}->{target}"
    if isinstance(spec.source, int) and spec.target == Subfield(
        field, 0, min(named_width(field), field.width)
    ):
        return f"{action_field_name(field)}={format_value(field, spec.source, field.ones)}"
    return target if spec.source == spec.target else f"{target}={source}"
