"""Finds invariants by name: in the user's files, among the shipped ones, and in entry points."""

import importlib
import importlib.util
import pkgutil
import sys
import traceback
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType

from veriproxy.errors import InputError, suggest
from veriproxy.verify.plugin import Function, is_invariant

_SHIPPED = "veriproxy_invariants"
_GROUP = "veriproxy.invariants"


class Catalogue:
    """The invariants that a configuration can name."""

    def __init__(self, plugins: Sequence[Path] = ()) -> None:
        self._own: dict[str, Function] = {}
        modules = pkgutil.iter_modules(importlib.import_module(_SHIPPED).__path__)
        self._shipped = [module.name for module in modules if not module.name.startswith("_")]
        for path in plugins:
            found = _invariants_in(_load_file(path))
            if not found:
                raise InputError("no function in it is marked with @invariant", str(path))
            for name, function in found.items():
                if self._own.setdefault(name, function) is not function:
                    raise InputError(f'another plugin also has an invariant named "{name}"', str(path))

    def all(self) -> dict[str, Function]:
        """By name. The user's own hide the shipped ones, and those hide the installed ones."""
        return {name: self.find(name) for name in sorted({*self._own, *self._shipped, *_installed()})}

    def find(self, name: str | Function) -> Function:
        if not isinstance(name, str):
            if not is_invariant(name):
                raise InputError(f"{name!r} is not marked with @invariant or @rule_invariant")
            return name
        if name in self._own:
            return self._own[name]
        if name in self._shipped:
            return _invariants_in(importlib.import_module(f"{_SHIPPED}.{name}"))[name]
        installed = _installed()
        if name not in installed:
            known = [*self._own, *self._shipped, *installed]
            raise InputError(f'no invariant is named "{name}"{suggest(name, known)}')
        return installed[name]


def _invariants_in(module: ModuleType) -> dict[str, Function]:
    """Those that a policy can name. One whose name starts with an underscore is only for another's `also`."""
    return {name: value for name, value in vars(module).items() if is_invariant(value) and name[0] != "_"}


def _installed() -> dict[str, Function]:
    """An entry point names one invariant, or a module of them."""
    from importlib.metadata import entry_points

    found: dict[str, Function] = {}
    for entry in entry_points(group=_GROUP):
        try:
            loaded = entry.load()
        except (Exception, SystemExit) as error:
            raise InputError(f"{type(error).__name__}: {error}", f"the plugin {entry.value}") from error
        if isinstance(loaded, ModuleType):
            found |= _invariants_in(loaded)
        elif is_invariant(loaded):
            found[entry.name] = loaded
    return found


def _load_file(path: Path) -> ModuleType:
    spec = importlib.util.spec_from_file_location(f"veriproxy_plugin_{path.stem}", path)
    if spec is None or spec.loader is None:
        raise InputError("a plugin is a Python file, whose name ends in .py", str(path))
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    try:
        # Not from a cached .pyc, which can't tell two edits within one second apart.
        exec(compile(path.read_bytes(), spec.origin or path, "exec", dont_inherit=True), vars(module))
    except SyntaxError as error:
        raise InputError(f"SyntaxError: {error.msg}", f"{error.filename or path}:{error.lineno}") from error
    except (Exception, SystemExit) as error:
        lines = [
            one.lineno for one in traceback.extract_tb(error.__traceback__) if one.filename == spec.origin
        ]
        if not lines and isinstance(error, OSError):
            raise InputError(error.strerror or str(error), str(path)) from error
        raise InputError(f"{type(error).__name__}: {error}", f"{path}:{lines[-1] if lines else 1}") from error
    return module
