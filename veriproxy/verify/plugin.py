"""What an invariant is: a plain function, and a filter that says what wakes it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Concatenate, ParamSpec, overload

from veriproxy.model.match import Match
from veriproxy.verify.graph import ForwardingGraph
from veriproxy.verify.path import Path
from veriproxy.verify.verdict import Fate

FILTER = "_veriproxy_filter"  # the attribute that marks a function as an invariant


@dataclass(frozen=True, slots=True)
class Violation:
    """What an invariant yields: the packets of `path` break it. Equal messages make one report."""

    message: str
    path: Path


@dataclass(frozen=True, slots=True)
class Filter:
    match: Match
    fate: Fate | None
    settle: bool


_Options = ParamSpec("_Options")
_Invariant = Callable[Concatenate[ForwardingGraph, _Options], Iterable[Violation] | None]


@overload
def invariant(function: _Invariant[_Options], /) -> _Invariant[_Options]: ...
@overload
def invariant(
    *, match: str = "", fate: Fate | None = None, settle: bool = False
) -> Callable[[_Invariant[_Options]], _Invariant[_Options]]: ...
def invariant(
    function: _Invariant[_Options] | None = None,
    /,
    *,
    match: str = "",
    fate: Fate | None = None,
    settle: bool = False,
) -> object:
    """Marks a function as an invariant. It is called with the graph of each affected class, and its options.

    `match` keeps to those packets, as they enter. `fate` keeps to the classes that may meet that fate, which
    the engine decides without calling Python. With `settle`, an alarm waits until changes have paused, for
    violations that are usual while a path is being installed; a block never waits.
    """
    wanted = Filter(Match.parse(match), None if fate is None else Fate(fate), settle)

    def mark(marked: _Invariant[_Options]) -> _Invariant[_Options]:
        setattr(marked, FILTER, wanted)
        return marked

    return mark if function is None else mark(function)
