"""Imports an app's own modules privately, with an `import` that knows Ryu's names and our stand-ins."""

from __future__ import annotations

import builtins
import importlib
import importlib.util
import re
import sys
import sysconfig
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from itertools import islice
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

from veriproxy.explore.world.app import wsgi
from veriproxy.explore.world.app.standins import STAND_INS, module_like

_FRAMEWORK = ("os_ken", "ryu", "veriproxy")
_IMPORT = re.compile(rb"(?:from|import) (?:ryu|os_ken)\b")
_MOST_FILES = 2000
_STANDARD = sysconfig.get_path("stdlib")


class Modules:
    """An app's own modules are those beside it, those that aren't installed, and those that import os-ken."""

    def __init__(self, path: Path) -> None:
        self._path = path.resolve()
        self.loaded: dict[str, ModuleType] = {}  # part of the app's state
        self.libraries: dict[str, ModuleType] = {}  # the installed modules that it imports, but for os-ken's
        self.foreign: dict[str, ModuleType] = {}  # those, and the rest that aren't its own
        self.imported: set[str] = set()  # every name that it has imported, with os_ken for ryu
        self.files: list[Path] = []
        self.hidden: dict[str, ModuleType | None] = {}  # what sys.modules had in the place of each
        self._words: dict[str, frozenset[str]] = {}
        self._own: dict[str, bool] = {}
        self._builtins = vars(builtins) | {"__import__": self._import, "print": _print}
        self._stand_ins = STAND_INS | {
            "importlib": module_like(importlib, {"import_module": self._import_module})
        }
        root, self._package = self._path.parent, ""
        while (root / "__init__.py").is_file() and root.name.isidentifier() and root.name not in _FRAMEWORK:
            root, self._package = root.parent, f"{root.name}.{self._package}"
        self._root = root

    def load_main(self) -> ModuleType:
        name = self._package + self._path.stem.replace(".", "_")
        if name in sys.stdlib_module_names or name in _FRAMEWORK:
            name += "_app"
        if self._package:
            self.module(self._package[:-1])
        self._own[name] = True
        loader = SourceFileLoader(name, str(self._path))
        return self.loaded.get(name) or self._execute(ModuleSpec(name, loader, origin=str(self._path)))

    @property
    def words(self) -> Iterator[frozenset[str]]:
        """The names and strings in each module's code."""
        return (self._words[name] for name in self.loaded)

    def owns(self, value: Any) -> bool:
        if isinstance(value, type):
            return value.__module__ in self._words
        names = value.__globals__ if isinstance(value, FunctionType) else vars(value)
        return names.get("__builtins__") is self._builtins

    def show(self) -> None:
        """Puts the modules in sys.modules, where dataclasses and os-ken look for them, until `hide`."""
        self.hidden = {name: sys.modules.get(name) for name in self.loaded}
        sys.modules.update(self.loaded)

    def hide(self) -> None:
        for name, module in self.hidden.items():
            sys.modules.pop(name, None)
            sys.modules.update({name: module} if module else {})
        self.hidden = {}

    def module(self, name: str) -> ModuleType:
        top, (parent, _, last) = name.partition(".")[0], name.rpartition(".")
        if name in self.loaded:
            return self.loaded[name]
        if name in self._stand_ins:
            return self._stand_ins[name]
        if top in ("ryu", "os_ken"):
            return self._framework("os_ken" + name[len(top) :], name)
        if not self._is_own(top):
            module = importlib.import_module(name)
            if top not in sys.stdlib_module_names and top not in _FRAMEWORK:
                self.libraries[name] = module
            return module if name == "sys" else self.foreign.setdefault(name, module)
        spec = (
            PathFinder.find_spec(name, getattr(self.module(parent), "__path__", []))
            if parent
            else self._find(top)
        )
        if name in self.loaded:  # by its package
            return self.loaded[name]
        if spec is None:
            raise ModuleNotFoundError(f"No module named {name!r}", name=name)
        module = self._execute(spec)
        if parent:
            setattr(self.loaded[parent], last, module)
        return module

    def _import(
        self,
        name: str,
        globals: Mapping[str, Any] | None = None,
        locals: Any = None,
        fromlist: Sequence[str] | None = (),
        level: int = 0,
    ) -> ModuleType:
        module = self._import_module("." * level + name, (globals or {}).get("__package__"))
        for item in (fromlist or ()) if hasattr(module, "__path__") else ():
            if item != "*" and not hasattr(module, item):
                try:
                    self.module(f"{module.__name__}.{item}")
                except ModuleNotFoundError as error:
                    if error.name != f"{module.__name__}.{item}" or isinstance(module, _Alias):
                        raise
        return module if fromlist else self.module(name.partition(".")[0])

    def _import_module(self, name: str, package: str | None = None) -> ModuleType:
        return self.module(importlib.util.resolve_name(name, package))

    def _framework(self, name: str, spelt: str) -> ModuleType:
        self.imported.add(name)
        if name == "os_ken.app.wsgi":
            return wsgi
        try:
            real = importlib.import_module(name)
        except ModuleNotFoundError as error:
            parent, _, last = name.rpartition(".")
            if error.name != name:
                raise
            if parent == "os_ken.app" and self._is_own(last):  # os-ken has dropped the sample apps
                return self.module(last)
            hint = f": os-ken doesn't have it, so put {last}.py beside the app" * (parent == "os_ken.app")
            raise ModuleNotFoundError(f"No module named {spelt!r}{hint}", name=spelt) from None
        self.foreign[name] = real
        renamed = spelt != name and any("OSKen" in word for word in vars(real))
        return _Alias(spelt, real, self) if renamed or hasattr(real, "__path__") else real

    def _find(self, top: str) -> ModuleSpec | None:
        near = PathFinder.find_spec(top, [str(self._path.parent), str(self._root)])
        if near is not None and near.origin is not None:
            return near
        far = PathFinder.find_spec(top)
        if far is None or far.origin is None:
            return near
        installed = far.origin.startswith(_STANDARD) or {"site-packages", "dist-packages"} & set(
            Path(far.origin).parts
        )
        return None if installed and not _uses_framework(far.origin) else far

    def _is_own(self, top: str) -> bool:
        if (
            not self._own.get(top)
            and top not in self.libraries
            and top not in (*sys.stdlib_module_names, *_FRAMEWORK)
        ):
            spec = self._find(top)
            self._own[top] = spec is not None and (
                spec.origin is None or isinstance(spec.loader, SourceFileLoader)
            )
        return self._own.get(top, False)

    def _execute(self, spec: ModuleSpec) -> ModuleType:
        module, code = importlib.util.module_from_spec(spec), None
        if isinstance(spec.loader, SourceFileLoader):
            module.__file__ = spec.loader.path
            self.files += [path for path in [Path(spec.loader.path)] if path not in self.files]
            code = compile(
                spec.loader.get_data(spec.loader.path), spec.loader.path, "exec", dont_inherit=True
            )
        self._words[spec.name] = frozenset(_words_of(code) if code else ())
        vars(module)["__builtins__"] = self._builtins
        self.hidden.setdefault(spec.name, sys.modules.get(spec.name))
        self.loaded[spec.name] = sys.modules[spec.name] = module
        try:
            exec(code or "", vars(module))
        except BaseException:
            self.loaded.pop(spec.name, None)
            raise
        return module


class _Alias(ModuleType):
    """A package or module of os-ken, which also answers to Ryu's names."""

    def __init__(self, name: str, real: ModuleType, modules: Modules) -> None:
        super().__init__(name)
        self._real, self._modules = real, modules
        public = [word for word in vars(real) if not word.startswith("_")]
        self.__all__ = public + [word.replace("OSKen", "Ryu") for word in public if "OSKen" in word]

    def __getattr__(self, name: str) -> Any:
        for word in (name, name.replace("Ryu", "OSKen")):
            if hasattr(self._real, word):
                value = getattr(self._real, word)
                if not isinstance(value, ModuleType) or value.__name__ != f"{self._real.__name__}.{word}":
                    return value
        if hasattr(self._real, "__path__") and not name.startswith("__"):
            try:
                return self._modules.module(f"{self.__name__}.{name}")
            except ModuleNotFoundError as error:
                if error.name != f"{self.__name__}.{name}":
                    raise
        raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")


@cache
def _uses_framework(origin: str) -> bool:
    """An installed package that imports os-ken or Ryu is more of the app."""
    path = Path(origin)
    files = islice(path.parent.rglob("*.py"), _MOST_FILES) if path.name == "__init__.py" else [path]
    return any(one.suffix == ".py" and _IMPORT.search(one.read_bytes()) for one in files)


def _words_of(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _words_of(constant)
        for one in constant if isinstance(constant, tuple) else [constant]:
            if isinstance(one, str) and one.isidentifier():
                yield one


def _print(*values: object, file: Any = None, **options: Any) -> None:
    """A handler runs thousands of times, so what it prints to the terminal is dropped."""
    if file is None or file is sys.stdout or file is sys.stderr:
        [str(value) for value in values]  # which may raise
    else:
        print(*values, file=file, **options)
