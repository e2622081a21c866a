"""Makes the extension's allocations fail, through the wrappers that `make sanitize` links into it."""

import ctypes
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count

from veriproxy import _native

EVERY_ALLOCATION = bool(os.environ.get("VERIPROXY_EVERY_ALLOCATION"))
_extension = ctypes.PyDLL(_native.__file__)


@dataclass(frozen=True, slots=True)
class Attempt:
    result: object  # or the MemoryError
    starved: bool  # some allocation failed

    @property
    def raised(self) -> bool:
        return isinstance(self.result, MemoryError)


def attempt(work: Callable[[], object], nth: int, lasting: bool = False) -> Attempt:
    """Does the work while its Nth allocation fails, and if `lasting`, all later ones."""
    _extension.fail_allocation(ctypes.c_ulong(nth), ctypes.c_bool(lasting))
    try:
        result = work()
    except MemoryError as error:
        result = error
    finally:
        starved = bool(_extension.failed_allocations())
        _extension.fail_allocation(ctypes.c_ulong(0), ctypes.c_bool(False))
    return Attempt(result, starved)


def each_failure(work: Callable[[], object]) -> Iterator[Attempt]:
    """For work that can be done again and again."""
    for nth in count(1):
        if not (one := attempt(work, nth)).starved:
            return
        yield one


def allocations_of(prepare: Callable[[], Callable[[], object]]) -> int:
    """How many the work makes that `prepare` returns."""
    work = prepare()
    _extension.fail_allocation(ctypes.c_ulong(2**31), ctypes.c_bool(False))
    work()
    made = _extension.counted_allocations()
    _extension.fail_allocation(ctypes.c_ulong(0), ctypes.c_bool(False))
    return made
