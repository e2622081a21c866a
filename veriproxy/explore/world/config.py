"""Reads the `explore` key of the configuration into a Scenario."""

from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

from veriproxy.errors import InputError, suggest
from veriproxy.explore.world import scenario as steps
from veriproxy.explore.world.layout import Layout
from veriproxy.explore.world.scenario import Scenario, ScenarioStep
from veriproxy.formats.config import CONFIG_NAME, load_config
from veriproxy.formats.document import Document
from veriproxy.formats.schema import describe

_Reader = Callable[[object], Any]
_ANSWERS = {"true": True, "on": True, "yes": True, "false": False, "off": False, "no": False}


def _of(kind: type | tuple[type, ...], expected: str) -> _Reader:
    def read(value: object) -> object:
        if isinstance(value, bool) or not isinstance(value, kind):
            raise InputError(f"expected {expected}, not {describe(value)}")
        return value

    return read


_whole, _number, _text = _of(int, "a whole number"), _of((int, float), "a number"), _of(str, "text")
_list, _mapping = _of(list, "a list"), _of(dict, "a mapping (key: value)")


def _toggle(value: object) -> bool:
    if str(value).lower() not in _ANSWERS:
        raise InputError(f"expected true or false, not {describe(value)}")
    return _ANSWERS[str(value).lower()]


def _word(value: object) -> str:
    return "off" if value is False else str(value).strip().lower()


def _texts(value: object) -> tuple[str, ...]:
    return tuple(map(_text, value if isinstance(value, list) else [value]))


_KEYS: dict[str, _Reader] = {
    "steps": _list,
    **dict.fromkeys(("burst", "timers", "seed", "buffers", "lose", "duplicate", "reorder"), _whole),
    **dict.fromkeys(("arp", "idle_expiry", "counters", "spoof"), _toggle),
    **dict.fromkeys(("expiry", "openflow", "statistics"), _word),
    **dict.fromkeys(("apps", "properties"), _texts),
    "warmup": _number,
    "aliases": lambda value: {name: _texts(one) for name, one in _mapping(value).items()},
}
# For each verb: its step, and its keys. "from" and the verb's own are the step's first arguments.
_VERBS: dict[str, tuple[Callable[..., ScenarioStep], dict[str, _Reader]]] = {
    "ping": (steps.Ping, {"from": _text, "ping": _text, "count": _whole, "concurrent": _toggle}),
    "connect": (
        steps.Connect,
        {"from": _text, "connect": _text, "duplicate_syn": _toggle}
        | dict.fromkeys(("port", "source_port", "data"), _whole),
    ),
    "send": (steps.Send, {"from": _text, "send": _text, "count": _whole}),
    "discover": (steps.Discover, {"from": _text, "discover": _whole}),
    "move": (steps.Move, {"move": _text, "to": _text, "carrier": _toggle, "announce": _toggle}),
    "fail": (steps.Fail, {"fail": _text}),
    "restore": (steps.Restore, {"restore": _text}),
    "call": (steps.Call, {"call": _text, "args": lambda value: tuple(_list(value))}),
    "wait": (steps.Wait, {"wait": _word}),
}


def read_scenario(path: Path | None, others: Collection[str] = ()) -> Scenario:
    """None is as for `load_config`. The keys in `others` may stand under `explore` too."""
    if path is None and not Path(CONFIG_NAME).exists():
        return Scenario()
    path = path or Path(CONFIG_NAME)
    topology, document = load_config(path).topology, Document(path, ("switches", "allow"))
    section = document.data.get("explore") if isinstance(document.data, dict) else None
    if section is None:
        return Scenario()
    values = _read(document, section, dict.fromkeys(others, lambda value: value) | _KEYS, "explore")
    values["steps"] = tuple(_step(document, entry, at) for at, entry in enumerate(values.get("steps", ())))
    scenario = Scenario(**{key: value for key, value in values.items() if key in _KEYS})
    return Layout(topology, scenario, lambda keys: document.place(["explore", *keys])).scenario


def _read(document: Document, section: object, keys: dict[str, _Reader], *place: str | int) -> dict[str, Any]:
    with document.at(*place):
        entries = _mapping(section)
    values = {}
    for key, value in entries.items():
        with document.at(*place, key):
            if key not in keys:
                raise InputError("unknown key" + (suggest(key.lower(), keys) or f" (use {', '.join(keys)})"))
            if value is not None:
                values[key] = keys[key](value)
    return values


def _step(document: Document, entry: object, index: int) -> ScenarioStep:
    place = ("explore", "steps", index)
    if entry == {"wait": None} or (isinstance(entry, str) and entry.lower() == "wait"):
        return steps.Wait()
    names = list(entry) if isinstance(entry, dict) else [str(entry)]
    verbs = [name for name in names if name in _VERBS]
    if len(verbs) != 1 or not isinstance(entry, dict):
        hints = [] if verbs else [suggest(name.lower(), _VERBS) for name in names]
        cause = f"a step is a mapping with one of {', '.join(_VERBS)}, as in {{from: h1, ping: h2}}"
        raise InputError(cause + max(hints, default=""), document.place(place))
    make, keys = _VERBS[verbs[0]]
    values = _read(document, entry, keys, *place)
    needed = [key for key in ("from", verbs[0], "to") if key in keys]
    for key in needed:
        if key not in values:
            raise InputError(f'the key "{key}" is missing', document.place(place))
    first = [values.pop(key) for key in needed]
    return make(*first, **values)
