"""Turns the names, files and functions that the user gave into what is to be checked."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from types import ModuleType

from veriproxy.errors import InputError, suggest
from veriproxy.explore.properties import shipped
from veriproxy.explore.properties.api import Hook, Property, hook_of
from veriproxy.formats.config import Config
from veriproxy.formats.text import excerpt
from veriproxy.verify.catalogue import Catalogue, _load_file
from veriproxy.verify.policy import Policy

EXCEPTION = "exception"  # the name of the finding that a handler raised; it is always checked

Wanted = str | PathLike[str] | Property


@dataclass(frozen=True, slots=True)
class Selection:
    hooks: tuple[Hook, ...] = ()
    policies: tuple[Policy, ...] = ()  # the proxy's invariants
    plugins: tuple[Path, ...] = ()  # where those may come from

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*(hook.name for hook in self.hooks), *map(_name, self.policies)]))


def select(
    config: Config, listed: Sequence[tuple[str | Path, str]], given: Iterable[Wanted] | None
) -> Selection:
    """`listed` has the configuration's `explore.properties` with their places. `given` overrides them."""
    entries: list[tuple[Wanted, str]] = list(listed)
    if given is not None:
        entries = [(Path(os.fspath(one)) if _is_file(one) else one, "") for one in given]  # type: ignore[arg-type]
    files: dict[Path, list[Hook]] = {}
    for entry, place in (*listed, *entries):
        if isinstance(entry, Path) and entry.resolve() not in files:
            files[entry.resolve()] = _read(entry, place)
    known = _by_name(_hooks_in(shipped)) | _by_name(hook for hooks in files.values() for hook in hooks)
    # The default invariants have no places. They would repeat the paper's two, which follow real packets.
    configured = [policy for policy in config.policies if policy.places]

    hooks: list[Hook] = []
    policies = configured.copy() if given is None else []
    for entry, place in entries or [(name, "") for name in shipped.DEFAULT if given is None]:
        if isinstance(entry, Path):
            hooks += files[entry.resolve()]
        elif isinstance(entry, str):
            name = entry if entry in {*known, *map(_name, configured)} else entry.lower().replace("-", "_")
            named = [policy for policy in configured if name in (policy.name, policy.check)]
            hooks += known.get(name, ())
            policies += [policy for policy in named if policy not in policies]
            if not named and name not in known and name != EXCEPTION:
                policies.append(_invariant(name, [*known, *map(_name, configured)], config, place))
        elif hook := hook_of(entry):
            hooks.append(hook)
        else:
            raise InputError(
                f"{entry!r} is not marked with @on_event, @when_quiet, @at_end or @in_every_state"
            )
    return Selection(tuple(dict.fromkeys(hooks)), tuple(policies), config.plugins if policies else ())


def load_module(path: Path) -> ModuleType:
    return _load_file(path)


def _is_file(entry: Wanted) -> bool:
    return isinstance(entry, PathLike) or (isinstance(entry, str) and entry.lower().endswith(".py"))


def _read(path: Path, place: str) -> list[Hook]:
    if not os.path.isfile(path):
        raise InputError(f"there is no file {path}", place)
    if hooks := _hooks_in(load_module(path)):
        return hooks
    raise InputError(
        "no function in it is marked with @on_event, @when_quiet, @at_end or @in_every_state", str(path)
    )


def _hooks_in(module: ModuleType) -> list[Hook]:
    return [hook for value in vars(module).values() if (hook := hook_of(value))]


def _by_name(hooks: Iterable[Hook]) -> dict[str, list[Hook]]:
    named: dict[str, list[Hook]] = {}
    for hook in hooks:
        named.setdefault(hook.name, []).append(hook)
    return named


def _name(policy: Policy) -> str:
    return policy.name or policy.check_name


def _invariant(name: str, known: Sequence[str], config: Config, place: str) -> Policy:
    """One of the proxy's that the configuration doesn't list, with its default options."""
    invariants = Catalogue(config.plugins).all()
    if name not in invariants:
        hint = suggest(name, [*known, *invariants]) or f"; there are {', '.join(sorted(set(known)))}"
        raise InputError(f"no property or invariant is named {excerpt(name)}{hint}", place)
    return Policy(name)
