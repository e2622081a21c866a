"""How a property is written: a plain function that yields a message for each violation."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, TypeVar, overload

from veriproxy.explore.search.system import Remark

Property = Callable[..., Iterable[str | Remark] | str | None]
_Function = TypeVar("_Function", bound=Property)

_MARK = "_veriproxy_hook"


class When(Enum):
    EVENT = auto()
    QUIET = auto()
    END = auto()
    ALWAYS = auto()


@dataclass(frozen=True, slots=True)
class Hook:
    """One function of a property. Those with one name share their memory."""

    name: str
    when: When
    function: Property
    events: tuple[type, ...] = ()


def hook_of(value: object) -> Hook | None:
    hook = getattr(value, _MARK, None) if callable(value) else None
    return hook if isinstance(hook, Hook) else None


def on_event(*events: type, name: str = "") -> Callable[[_Function], _Function]:
    """Has `function(event, run)` called with each event of these types, or with every event for none."""
    if not all(isinstance(event, type) for event in events):
        raise TypeError("on_event takes types of events, as in @on_event(Received)")
    return _marker(When.EVENT, name, events or (object,))


class _StateDecorator:
    def __init__(self, when: When, doc: str) -> None:
        self._when = when
        self.__doc__ = doc

    @overload
    def __call__(self, function: _Function, /) -> _Function: ...
    @overload
    def __call__(self, /, *, name: str) -> Callable[[_Function], _Function]: ...
    def __call__(self, function: Any = None, /, *, name: str = "") -> Any:
        mark = _marker(self._when, name, ())
        return mark if function is None else mark(function)


when_quiet = _StateDecorator(When.QUIET, "Has `function(run)` called wherever no channel holds anything.")
at_end = _StateDecorator(When.END, "Has `function(run)` called wherever nothing more can happen.")
in_every_state = _StateDecorator(
    When.ALWAYS, "Has `function(run)` called everywhere. It turns reduction off."
)


def _marker(when: When, name: str, events: tuple[type, ...]) -> Callable[[_Function], _Function]:
    def mark(function: _Function) -> _Function:
        if not callable(function):
            raise TypeError(f'a property is a function; to name it, write name="{function}"')
        if hook_of(function):
            raise TypeError(f"{function.__name__} is a property already; use two functions with one name=")
        setattr(function, _MARK, Hook(name or function.__name__, when, function, events))
        return function

    return mark
