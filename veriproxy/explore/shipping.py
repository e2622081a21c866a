"""Packs a plan for a worker, with the user's files if the worker may not see them."""

import inspect
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from veriproxy.errors import InputError
from veriproxy.explore.plan import Plan
from veriproxy.explore.product import Product
from veriproxy.explore.properties.api import hook_of
from veriproxy.explore.properties.selection import load_module
from veriproxy.explore.strategies import same_connection

MAX_BYTES = 32 << 20

_Reference = Callable[..., Any] | tuple[Path, str]  # one of our functions, or a file and a name in it


@dataclass(frozen=True, slots=True)
class Parcel:
    """A plan whose functions go by reference. Its paths are absolute."""

    plan: Plan
    functions: tuple[_Reference, ...]
    same_flow: _Reference
    files: Mapping[Path, bytes] | None  # None where the worker shares the file system

    @contextmanager
    def build(self) -> Iterator[Product]:
        if self.files is None:
            yield Product(self._unpack(lambda path: path))
            return
        with TemporaryDirectory(prefix="veriproxy-") as folder:

            def here(path: Path) -> Path:
                return Path(folder, *path.parts[1:])

            for path, content in self.files.items():
                here(path).parent.mkdir(parents=True, exist_ok=True)
                here(path).write_bytes(content)
            try:
                yield Product(self._unpack(here))
            except InputError as error:
                cause = str(error).replace(folder, "")
                raise InputError(
                    f"on a Dask worker: {cause} (list the files it lacks under explore.files)"
                ) from None

    def _unpack(self, here: Callable[[Path], Path]) -> Plan:
        load = cache(load_module)

        def function(reference: _Reference) -> Any:
            return reference if callable(reference) else getattr(load(here(reference[0])), reference[1])

        hooks = tuple(hook for one in self.functions if (hook := hook_of(function(one))))
        selection = replace(
            self.plan.selection, hooks=hooks, plugins=tuple(map(here, self.plan.selection.plugins))
        )
        return replace(
            self.plan, app=here(self.plan.app), selection=selection, same_flow=function(self.same_flow)
        )


def pack(plan: Plan, sources: Iterable[str | Path] | None) -> Parcel:
    """`sources` are the app's own files, to be sent along, or None to send no file."""
    functions = tuple(_refer(hook.function) for hook in plan.selection.hooks)
    same_flow = _refer(plan.same_flow)
    app, plugins = plan.app.resolve(), tuple(path.resolve() for path in plan.selection.plugins)
    files = None
    if sources is not None:
        own = [one[0] for one in (*functions, same_flow) if isinstance(one, tuple)]
        # A handler may import a module beside the app that start-up did not.
        files = _read({app, *map(Path, sources), *app.parent.glob("*.py"), *own, *plugins, *plan.files})
    selection = replace(plan.selection, hooks=(), plugins=plugins)
    return Parcel(
        replace(plan, app=app, selection=selection, same_flow=same_connection), functions, same_flow, files
    )


def _refer(function: Callable[..., Any]) -> _Reference:
    if getattr(function, "__module__", "").startswith("veriproxy."):
        return function
    name = getattr(function, "__name__", repr(function))
    scope = getattr(inspect.unwrap(function), "__globals__", None) or vars(sys.modules[function.__module__])
    if scope.get(name) is not function or not Path(scope.get("__file__") or "").is_file():
        raise InputError(
            f"workers can load only a function at the top level of a file, and {name} is not one"
        )
    return Path(scope["__file__"]).resolve(), name


def _read(paths: Iterable[Path]) -> dict[Path, bytes]:
    files, size = {}, 0
    for path in sorted({path.resolve() for path in paths if path.is_file()}):
        try:
            if (size := size + path.stat().st_size) > MAX_BYTES:
                raise InputError(
                    f"with it, the files for the workers are over {MAX_BYTES >> 20} MB", str(path)
                )
            files[path] = path.read_bytes()
        except OSError as error:
            raise InputError(f"can't read it: {error.strerror}", str(path)) from None
    return files
