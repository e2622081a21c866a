"""Decodes a user's text file, however it was saved. Every reader starts here."""

import codecs
import io
from collections.abc import Generator
from pathlib import Path

from veriproxy.errors import InputError

MAX_LINE = 1 << 20  # characters; the largest OpenFlow message prints in less

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What web pages and word processors make of spaces and quotes, and the marks inside concatenated files.
_PLAIN = str.maketrans(
    {"\xa0": " ", "\u202f": " ", "\u201c": '"', "\u201d": '"', "\ufeff": None, "\u200b": None}
)


class NotText(InputError):
    """A line has a zero byte."""


def read_lines(path: Path, *, ends: bool = False) -> Generator[tuple[int, str], None, None]:
    """Each line with its number, read as it is needed. With `ends`, those that have an end keep a "\\n"."""
    try:
        with path.open("rb") as file:
            encoding = _encoding(file.peek(64))
            errors = "surrogateescape" if encoding == "utf-8" else "strict"
            with io.TextIOWrapper(file, encoding, errors) as text:
                for number, line in enumerate(iter(lambda: text.readline(MAX_LINE + 1), ""), 1):
                    if "\0" in line:
                        raise NotText("this is not a text file", f"{path}:{number}")
                    if len(line) > MAX_LINE:
                        raise InputError(f"the line is over {MAX_LINE:,} characters", f"{path}:{number}")
                    yield (
                        number,
                        (line if line.isascii() else _plain(line)).rstrip("\x1a" if ends else "\n\x1a"),
                    )
    except OSError as error:
        raise InputError(f"can't read it: {error.strerror}", str(path)) from None
    except UnicodeError:
        raise InputError(f"it starts as {encoding.upper()} text but is damaged", str(path)) from None


def read_text(path: Path, limit: int | None = None) -> str:
    """The whole file, with "\\n" line ends. One of more than `limit` characters is refused."""
    lines, size = [], 0
    for _, line in read_lines(path):
        size += len(line) + 1
        if limit is not None and size > limit:
            raise InputError(f"the file is over the limit of {limit:,} characters", str(path))
        lines.append(line + "\n")
    return "".join(lines)


def decode_text(data: bytes, place: str) -> str:
    """A whole file at once, for a format whose lines may be of any length."""
    encoding = _encoding(data[:64])
    try:
        text = data.decode(encoding, "surrogateescape" if encoding == "utf-8" else "strict")
    except UnicodeError:
        raise InputError(f"it starts as {encoding.upper()} text but is damaged", place) from None
    if "\0" in text:
        raise NotText("this is not a text file", place)
    text = text if text.isascii() else _plain(text.removeprefix("\ufeff"))
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def excerpt(text: str, length: int = 60) -> str:
    """A user's text in quotes for a message: short, and with nothing that a terminal would act on."""
    text = text.strip()
    shown = "".join(c if c.isprintable() else repr(c)[1:-1] for c in text[:length])
    return f'"{shown}..."' if len(text) > length else f'"{shown}"'


def decimal(text: str, highest: int, what: str) -> int:
    """A whole number from 0 to `highest`. `what` names it in the error."""
    if text.isascii() and text.isdigit() and len(text) < 20 and (number := int(text)) <= highest:
        return number
    raise InputError(f"the {what} is {excerpt(text)}, not a decimal number from 0 to {highest}")


def _encoding(start: bytes) -> str:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    # ASCII in UTF-16 with no mark: every other byte is zero.
    even, odd = start[0:16:2], start[1:16:2]
    if odd and all(even) and not any(odd):
        return "utf-16-le"
    if odd and all(odd) and not any(even):
        return "utf-16-be"
    return "utf-8"


def _plain(line: str) -> str:
    try:
        line.encode()
    except UnicodeEncodeError:
        # All syntax is ASCII, so the code page decides only how a name or a comment looks.
        line = line.encode(errors="surrogateescape").decode("cp1252", errors="replace")
    return line.translate(_PLAIN)
