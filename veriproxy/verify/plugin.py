"""What an invariant is: a plain function, and a filter that says what wakes it."""

import inspect
from collections.abc import Callable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Concatenate, TypeVar, overload

from veriproxy.model.packets import PacketSet
from veriproxy.model.rule import Rule
from veriproxy.verify.graph import ForwardingGraph
from veriproxy.verify.path import Path
from veriproxy.verify.rule_change import RuleChange
from veriproxy.verify.verdict import Fate

_FILTER = "_veriproxy_filter"  # the attribute that marks a function as an invariant

Function = Callable[..., Any]


@dataclass(frozen=True, slots=True)
class Violation:
    """What an invariant yields: the packets of `path` break it. Equal messages make one report."""

    message: str
    path: Path
    _: KW_ONLY
    packets: PacketSet | None = None  # if only some of the path's packets break it
    certain: bool = True  # an uncertain path makes it uncertain in any case


@dataclass(frozen=True, slots=True)
class RuleViolation:
    """What an invariant about rules yields. On one switch, the message identifies it.

    It stands until one of its `rules` is removed or replaced, and the others no longer yield it.
    """

    message: str
    rules: Sequence[Rule]
    _: KW_ONLY
    packets: PacketSet | None = None  # those of the first rule, unless given


@dataclass(frozen=True, slots=True)
class Filter:
    match: PacketSet | Callable[..., PacketSet]
    fate: Fate | None = None
    enters: str | None = None
    exits: str | None = None
    settle: bool = False
    transient: bool = False
    on_rules: bool = False


def is_invariant(value: object) -> bool:
    return isinstance(getattr(value, _FILTER, None), Filter)


def filter_of(function: Function) -> Filter:
    wanted: Filter = getattr(function, _FILTER)
    return wanted


_OnGraphs = TypeVar(
    "_OnGraphs", bound=Callable[Concatenate[ForwardingGraph, ...], Iterable[Violation] | None]
)
_OnRules = TypeVar(
    "_OnRules", bound=Callable[Concatenate[RuleChange, Sequence[Rule], ...], Iterable[RuleViolation] | None]
)


@overload
def invariant(function: _OnGraphs, /) -> _OnGraphs: ...
@overload
def invariant(
    *,
    match: str | Callable[..., PacketSet] = "",
    fate: Fate | None = None,
    enters: str | None = None,
    exits: str | None = None,
    settle: bool = False,
    transient: bool = False,
) -> Callable[[_OnGraphs], _OnGraphs]: ...
def invariant(
    function: Function | None = None,
    /,
    *,
    match: str | Callable[..., PacketSet] = "",
    fate: Fate | None = None,
    enters: str | None = None,
    exits: str | None = None,
    settle: bool = False,
    transient: bool = False,
) -> object:
    """Marks a function as an invariant. It is called with the graph of each affected class, and its options.

    The filters are evaluated in C, so a change that passes none of them costs no Python.

    Args:
        match: Only these packets, as they enter. A function gives them from the options that it names.
        fate: Only the classes that may meet this fate.
        enters: The parameter, a Place or Switches, where the graph starts. If None, at every edge port.
        exits: The parameter, a Place, where packets must be able to exit for the invariant to be broken.
        settle: An alarm waits until changes pause, as a path is installed one switch at a time.
        transient: A violation is of the change, not of the network, so it is reported and never stands.
    """
    if exits and fate not in (None, Fate.EXIT):
        raise ValueError("with exits, the fate can only be Fate.EXIT")
    if enters and fate == Fate.LOOP:
        raise ValueError("a loop counts wherever its packets enter, so Fate.LOOP takes no enters")
    if settle and transient:
        raise ValueError("a transient invariant is about one change, so it can't wait to settle")
    packets = PacketSet(match) if isinstance(match, str) else match
    return _marker(function, Filter(packets, fate and Fate(fate), enters, exits, settle, transient))


@overload
def rule_invariant(function: _OnRules, /) -> _OnRules: ...
@overload
def rule_invariant(*, match: str | Callable[..., PacketSet] = "") -> Callable[[_OnRules], _OnRules]: ...
def rule_invariant(
    function: Function | None = None, /, *, match: str | Callable[..., PacketSet] = ""
) -> object:
    """Marks a function as an invariant about rules.

    It is called with each rule that is added, replaced or removed, the other rules of that table that
    overlap it, and its options. That happens even if no packet is affected. A whole network is checked as if
    each rule had just been added. `match` keeps to the rules that overlap it.
    """
    return _marker(function, Filter(PacketSet(match) if isinstance(match, str) else match, on_rules=True))


def _marker(function: Function | None, wanted: Filter) -> object:
    def mark(marked: Function) -> Function:
        parameters = inspect.signature(marked).parameters
        computed_from = inspect.signature(wanted.match).parameters if callable(wanted.match) else ()
        for name in (wanted.enters, wanted.exits, *computed_from):
            if name is not None and name not in parameters:
                raise ValueError(f'{marked.__name__} has no parameter "{name}"')
        setattr(marked, _FILTER, wanted)
        return marked

    if function is not None and not callable(function):
        raise TypeError('filters are given by name, as in @invariant(match="ip")')
    return mark if function is None else mark(function)
