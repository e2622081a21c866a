"""Notices an app that keeps state in a module that isn't its own, where no snapshot would have it."""

from types import ModuleType
from typing import Any

from veriproxy.explore.world.app.heap import Heap
from veriproxy.explore.world.app.modules import Modules

Reading = dict[Any, dict[str, Any]]  # by module or class, then by name

_SIMPLE = (int, float, str, bytes, type(None))
_LENT = frozenset({"SERVICE_BRICKS"})  # the app's own, while it runs


class Outside:
    """It looks at the data that the app's code names, in the modules and the classes that it imports."""

    def __init__(self, modules: Modules) -> None:
        self._modules, self._heap = modules, Heap(modules, lenient=True)
        self._words: frozenset[str] = frozenset()
        self._loaded = 0

    def read(self) -> Reading:
        if len(self._modules.files) != self._loaded:
            self._loaded = len(self._modules.files)
            self._words |= {
                word for words in self._modules.words for word in words if word[:2] != "__"
            } - _LENT
        spaces: list[Any] = list(self._modules.foreign.values())
        libraries = {name.partition(".")[0] for name in self._modules.libraries}
        reading: Reading = {}
        for space in spaces:
            names, found = vars(space), reading.setdefault(space, {})
            for name in names.keys() & self._words:
                value = names[name]
                if isinstance(value, _SIMPLE):
                    found[name] = repr(value)
                elif isinstance(value, type | ModuleType):
                    home = value.__module__ if isinstance(value, type) else value.__name__
                    spaces += [value] * (home.partition(".")[0] in libraries and value not in spaces)
                elif not (callable(value) or hasattr(value, "__get__")):
                    found[name] = self._heap.take({name: value}).digest
        return reading

    def changed(self, before: Reading) -> str | None:
        """The name of something that is no longer as it was."""
        for space, found in self.read().items():
            if found != (old := before.get(space, found)):
                name = min(name for name in {*old, *found} if old.get(name) != found.get(name))
                return f"{space.__name__}.{name}"
        return None
