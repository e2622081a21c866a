"""Reads the JSON files of a P4 network."""

import gc
import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from veriproxy.errors import InputError
from veriproxy.formats.text import decode_text

MAX_BYTES = 1 << 29
_MANY_OBJECTS = 50_000


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = b"" if (large := path.stat().st_size > MAX_BYTES) else file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"can't read it: {error.strerror}", str(path)) from None
    except ValueError:
        raise InputError("this is not a file name", repr(str(path))) from None
    if large or len(data) > MAX_BYTES:
        raise InputError(f"the file is over the limit of {MAX_BYTES >> 20} MB", str(path))
    return data


def read_json(path: Path) -> dict[str, Any]:
    return parse_json(read_bytes(path), str(path))


def parse_json(data: bytes | str, place: str) -> dict[str, Any]:
    """An object."""
    text = data if isinstance(data, str) else decode_text(data, place)
    try:
        with uncollected():
            value = json.loads(text)
    except json.JSONDecodeError as error:
        cause = error.msg[0].lower() + error.msg[1:].removesuffix(" at") if text.strip() else "it is empty"
        raise InputError(f"not valid JSON: {cause}", f"{place}:{error.lineno}") from None
    except (RecursionError, ValueError):
        raise InputError("its JSON is nested too deeply, or has too long a number", place) from None
    if not isinstance(value, dict):
        raise InputError("expected a JSON object, in braces", place)
    return value


@contextmanager
def uncollected() -> Iterator[None]:
    """Making millions of tuples would otherwise spend most of its time in looking for cycles among them."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            if gc.get_count()[0] > _MANY_OBJECTS and not gc.get_freeze_count():
                gc.freeze()  # and back, which makes them old without looking at them
                gc.unfreeze()
            gc.enable()
