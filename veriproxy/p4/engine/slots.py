"""The engine's actions and rules as bytes, with the bare writes and outputs of native/model/change.h."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from veriproxy import _native
from veriproxy._native import Set
from veriproxy.model import actions
from veriproxy.model.slots import SLOT, SLOT_SIZE, pack_actions
from veriproxy.p4.engine.bits import POSITIONS, Bit, Given
from veriproxy.p4.engine.layout import SCRATCH

_BARE = 0x80
_OUTPUT, _SET, _MOVE, _CLONE = map(_native.ACTIONS.index, ("OUTPUT", "SET_FIELD", "MOVE", "CLONE"))
_MAX_RUN, _MAX_BODY = 128, 0xFFFF
_WORD = (1 << 64) - 1


class Load(NamedTuple):
    """Writes some bits of an entry's parameter."""

    at: int
    width: int
    param: int
    shift: int


Template = tuple[bytes | Load, ...]


def filled(template: Template, params: Sequence[int]) -> bytes:
    return b"".join(
        [
            one if isinstance(one, bytes) else _set(one.at, one.width, params[one.param] >> one.shift, -1)
            for one in template
        ]
    )


def send(port: int) -> bytes:
    return SLOT.pack(_OUTPUT, _BARE, 0, 0, 0, 0, 0, 0, port, 0, 0, 0, 0)


def go_to(table: int) -> bytes:
    return pack_actions((actions.GotoTable(table),))


def give_up(what: str) -> bytes:
    return pack_actions((actions.Unknown(what),))


def branch_off(body: bytes) -> bytes:
    """Runs actions on a copy. A bare output changes nothing, and so needs none."""
    count = len(body) // SLOT_SIZE
    if not count or (count == 1 and body[0] == _OUTPUT):
        return body
    return SLOT.pack(_CLONE, 0, 0, 0, 0, 0, 0, min(count, _MAX_BODY), 0, 0, 0, 0, 0) + body


def _set(at: int, width: int, value: int, known: int) -> bytes:
    known &= (1 << width) - 1
    value &= known
    return SLOT.pack(
        _SET, _BARE, 0, 0, at, 0, width, 0, 0, value & _WORD, value >> 64, known & _WORD, known >> 64
    )


def _move(at: int, source: int, width: int) -> bytes:
    return SLOT.pack(_MOVE, _BARE, 0, 0, at, source, width, 0, 0, 0, 0, 0, 0)


def writes(bits: Mapping[int, Bit]) -> Template:
    """Gives bits of the header new values, all at once. A Set among them is another bit, as it was."""
    stretches: list[tuple[int, list[Bit]]] = []
    for position in sorted(bits):
        at, run = stretches[-1] if stretches else (0, [])
        if run and at + len(run) == position and len(run) < _MAX_RUN and _follows(run[-1], bits[position]):
            run.append(bits[position])
        else:
            stretches.append((position, [bits[position]]))
    moves = [(at, POSITIONS[run[0]], len(run)) for at, run in stretches if isinstance(run[0], Set)]
    template: list[bytes | Load] = [*_in_order(moves)]
    for at, run in stretches:
        if isinstance(last := run[-1], Given):
            template.append(Load(at, len(run), last.param, last.bit))
        elif not isinstance(last, Set):
            value = sum(1 << shift for shift, bit in enumerate(reversed(run)) if bit == 1)
            known = sum(1 << shift for shift, bit in enumerate(reversed(run)) if bit is not None)
            template.append(_set(at, len(run), value, known))
    return tuple(template)


def _follows(bit: Bit, following: Bit) -> bool:
    if isinstance(bit, Set):
        return isinstance(following, Set) and POSITIONS[following] == POSITIONS[bit] + 1
    if isinstance(bit, Given):
        return following == Given(bit.param, bit.bit - 1)
    return not isinstance(following, Set | Given)


def _in_order(moves: list[tuple[int, int, int]]) -> list[bytes]:
    """Each move comes before those that overwrite its source. A swap goes by way of scratch bits."""

    def overwrites(move: tuple[int, int, int], other: tuple[int, int, int]) -> bool:
        return move is not other and move[0] < other[1] + other[2] and other[1] < move[0] + move[2]

    done, lost = [], []
    while moves:
        if free := next((one for one in moves if not any(overwrites(one, other) for other in moves)), None):
            moves.remove(free)
            done.append(_move(*free))
            continue
        at, source, width = moves.pop(0)
        used = max((other + size for _, other, size in moves if other in SCRATCH), default=SCRATCH.start)
        if source not in SCRATCH and used + width <= SCRATCH.stop:
            done.append(_move(used, source, width))
            moves.append((at, used, width))
        else:
            lost.append(_set(at, width, 0, 0))
    return done + lost
