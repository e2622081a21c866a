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
POLICY_KEYS = ("action", "name", "block_uncertain", "on_error")

Function = Callable[..., Any]


@dataclass(frozen=True, slots=True)
class Violation:
    """What an invariant yields: the packets of `path` break it. Equal messages make one report."""

    message: str
    path: Path
    _: KW_ONLY
    packets: PacketSet | None = None  # if only some of the path's packets break it
    certain: bool = True  # an uncertain path makes it uncertain in any case

    def __post_init__(self) -> None:
        _expect("a Violation's second argument", self.path, Path)
        if self.packets is not None:
            _expect("a Violation's packets", self.packets, PacketSet)


@dataclass(frozen=True, slots=True)
class RuleViolation:
    """What an invariant about rules yields. On one switch, the message identifies it.

    It stands until one of its `rules` is removed or replaced, and the others no longer yield it.
    """

    message: str
    rules: Sequence[Rule]
    _: KW_ONLY
    packets: PacketSet | None = None  # those of the first rule, unless given

    def __post_init__(self) -> None:
        _expect("a RuleViolation's message", self.message, str)
        _expect("a RuleViolation's rules", self.rules, Sequence)
        if not self.rules:
            raise ValueError("a RuleViolation names at least one rule")
        for rule in self.rules:
            _expect("each of a RuleViolation's rules", rule, Rule)
        if self.packets is not None:
            _expect("a RuleViolation's packets", self.packets, PacketSet)


@dataclass(frozen=True, slots=True)
class Filter:
    match: PacketSet | Callable[..., PacketSet]
    fate: Fate | None = None
    enters: str | None = None
    exits: str | None = None
    settle: bool = False
    transient: bool = False
    also: Function | None = None
    on_rules: bool = False


def is_invariant(value: object) -> bool:
    return isinstance(getattr(value, _FILTER, None), Filter)


def filter_of(function: Function) -> Filter:
    wanted: Filter = getattr(function, _FILTER)
    return wanted


def option_parameters(function: Function) -> list[inspect.Parameter]:
    """Those after the ones that the Verifier gives it."""
    return list(inspect.signature(function).parameters.values())[2 if filter_of(function).on_rules else 1 :]


def parts_of(function: Function) -> list[Function]:
    """An invariant, and those that it names with `also`."""
    parts = [function]
    while also := filter_of(parts[-1]).also:
        parts.append(also)
    return parts


def _expect(what: str, value: object, kind: type) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{what} must be a {kind.__name__}, not {value!r}")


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
    also: Function | None = None,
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
    also: Function | None = None,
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
        also: A second invariant, with filters of its own, that each policy of this one checks too. It gets
            the options that it names.
    """
    if also is not None and not is_invariant(also):
        raise TypeError("also takes a function that is marked as an invariant")
    if exits and fate not in (None, Fate.EXIT):
        raise ValueError("with exits, the fate can only be Fate.EXIT")
    if enters and fate == Fate.LOOP:
        raise ValueError("a loop counts wherever its packets enter, so Fate.LOOP takes no enters")
    if settle and transient:
        raise ValueError("a transient invariant is about one change, so it can't wait to settle")
    packets = PacketSet(match) if isinstance(match, str) else match
    return _marker(function, Filter(packets, fate and Fate(fate), enters, exits, settle, transient, also))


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
        shared = option_parameters(wanted.also) if wanted.also else ()
        subjects = ("the change", "the rules that it overlaps") if wanted.on_rules else ("the graph",)
        if len(parameters) < len(subjects):
            raise TypeError(f"{marked.__name__} needs a parameter for {' and one for '.join(subjects)}")
        if inspect.iscoroutinefunction(marked) or inspect.isasyncgenfunction(marked):
            raise TypeError(f"{marked.__name__} can't be async")
        for one in list(parameters.values())[len(subjects) :]:
            if one.kind not in (one.POSITIONAL_OR_KEYWORD, one.KEYWORD_ONLY):
                raise TypeError(f'each option of {marked.__name__} is a named parameter, unlike "{one}"')
            if one.name in ("check", *POLICY_KEYS):
                raise ValueError(f'"{one.name}" is a key of the policy, so it can\'t be an option')
        for name in (wanted.enters, wanted.exits, *computed_from, *(one.name for one in shared)):
            if name is not None and name not in parameters:
                raise ValueError(f'{marked.__name__} has no parameter "{name}"')
        setattr(marked, _FILTER, wanted)
        return marked

    if function is not None and not callable(function):
        raise TypeError('filters are given by name, as in @invariant(match="ip")')
    return mark if function is None else mark(function)
