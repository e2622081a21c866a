"""The standard modules as an app sees them: with our clock and randomness, and nothing that hides state."""

from __future__ import annotations

import datetime
import functools
import itertools
import queue
import random
import threading
import time
import uuid
from collections.abc import Callable, Iterable
from hashlib import shake_128
from types import ModuleType
from typing import Any, Self

from veriproxy.explore.world.app import hub
from veriproxy.explore.world.app.tasks import SECOND, current

EPOCH = 1_700_000_000 * SECOND
_TICK = 1000  # each reading of the clock takes this many nanoseconds, so no two are equal


def module_like(real: ModuleType, changes: dict[str, Any], name: str = "") -> ModuleType:
    module = ModuleType(name or real.__name__)
    vars(module).update(vars(real), **changes, __name__=module.__name__)
    return module


def _time_ns() -> int:
    timeline = current().timeline
    timeline.now += _TICK
    return EPOCH + timeline.now


def _time() -> float:
    return _time_ns() / SECOND


class _DatetimeClass(type):
    def __instancecheck__(cls, value: object) -> bool:
        return isinstance(value, datetime.datetime)


class _Datetime(datetime.datetime, metaclass=_DatetimeClass):
    @classmethod
    def now(cls, tz: datetime.tzinfo | None = None) -> Any:
        moment = datetime.datetime.fromtimestamp(_time(), tz or datetime.UTC)
        return moment if tz else moment.replace(tzinfo=None)

    @classmethod
    def today(cls) -> Any:
        return cls.now()

    @classmethod
    def utcnow(cls) -> Any:
        return cls.now()


class Random:
    """The same methods as `random.Random`, from a seed and a count of draws."""

    def __init__(self, seed: object = None) -> None:
        self._seed, self._draws = "", 0
        self.gauss_next = None
        self.seed(seed)

    def seed(self, a: object = None, version: int = 2) -> None:
        self._seed, self._draws = str(_SHARED.getrandbits(64) if a is None else a), 0

    def getrandbits(self, k: int) -> int:
        return int.from_bytes(shake_128(self._next().encode()).digest((k + 7) // 8)) >> -k % 8

    def random(self) -> float:
        return self.getrandbits(53) / (1 << 53)

    def _next(self) -> str:
        self._draws += 1
        return f"{self._seed} {self._draws}"


_METHODS = [
    name for name in random.__all__ if name in vars(random.Random) and name not in ("getstate", "setstate")
]
for _name in {*_METHODS, "_randbelow"} - set(vars(Random)):
    setattr(Random, _name, vars(random.Random)[_name])


class _SharedRandom(Random):
    """The module's own generator, whose state is on the timeline."""

    def __init__(self) -> None:
        pass

    gauss = random.Random.normalvariate

    def seed(self, a: object = None, version: int = 2) -> None:
        if a is not None:
            current().timeline.seed, current().timeline.draws = str(a), 0

    def _next(self) -> str:
        timeline = current().timeline
        timeline.draws += 1
        return f"{timeline.seed} {timeline.draws}"


_SHARED = _SharedRandom()


class _Count:
    def __init__(self, start: float = 0, step: float = 1) -> None:
        self.next, self.step = start, step

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> float:
        value, self.next = self.next, self.next + self.step
        return value


class _Cycle:
    def __init__(self, items: Iterable[Any]) -> None:
        self.items, self.at = list(items), 0

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Any:
        if not self.items:
            raise StopIteration
        item, self.at = self.items[self.at], (self.at + 1) % len(self.items)
        return item


def _lru_cache(maxsize: Any = 128, typed: bool = False) -> Any:
    """With its entries in a dictionary that snapshots can see."""
    if callable(maxsize):
        return _lru_cache()(maxsize)

    def decorate(function: Callable[..., Any]) -> Any:
        entries: dict[Any, Any] = {}

        @functools.wraps(function)
        def cached(*args: Any, **kwargs: Any) -> Any:
            key = args, tuple(kwargs.items()), tuple(map(type, args)) if typed else ()
            value = entries[key] = entries.pop(key) if key in entries else function(*args, **kwargs)
            if maxsize is not None and len(entries) > maxsize:
                del entries[next(iter(entries))]
            return value

        vars(cached)["cache_clear"] = entries.clear
        return cached

    return decorate


_CLOCKS = ("time", "monotonic", "perf_counter", "process_time")
STAND_INS = {
    module.__name__: module
    for module in (
        module_like(
            time,
            dict.fromkeys(_CLOCKS, _time)
            | {f"{name}_ns": _time_ns for name in _CLOCKS}
            | dict.fromkeys(
                ("gmtime", "localtime"), lambda at=None: time.gmtime(_time() if at is None else at)
            )
            | {"strftime": lambda form, at=None: time.strftime(form, at or time.gmtime(_time()))}
            | {"ctime": lambda at=None: time.asctime(time.gmtime(_time() if at is None else at))}
            | {"sleep": hub.sleep},
        ),
        module_like(datetime, {"datetime": _Datetime}),
        module_like(
            random,
            {name: getattr(_SHARED, name) for name in (*_METHODS, "random", "getrandbits")}
            | dict.fromkeys(("Random", "SystemRandom"), Random),
        ),
        module_like(uuid, {"uuid4": lambda: uuid.UUID(int=_SHARED.getrandbits(128), version=4)}),
        module_like(threading, hub.THREADING),
        module_like(queue, hub.QUEUE),
        module_like(itertools, {"count": _Count, "cycle": _Cycle}),
        module_like(functools, {"lru_cache": _lru_cache, "cache": _lru_cache(None)}),
        module_like(
            ModuleType("eventlet"), hub.HUB | {"monkey_patch": hub.HUB["patch"], "spawn_n": hub.spawn}
        ),
    )
}
