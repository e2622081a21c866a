"""Streams the bytes of a plain, gzip or bzip2 file, and tells what a file seems to hold."""

import bz2
import gzip
import io
import os
import re
import zlib
from collections.abc import Generator
from contextlib import closing
from pathlib import Path

from veriproxy.errors import InputError

_CHUNK = 1 << 18
_GZIP = re.compile(rb"\x1f\x8b\x08")
_BZIP2 = re.compile(rb"BZh[1-9](1AY&SY|\x17rE8P\x90)")  # "BZh" alone is also a timestamp of April 2005
CAPTURE = re.compile(  # pcap in either byte order, with either unit of time or modified; and pcapng
    rb"\xa1\xb2(\xc3\xd4|\x3c\x4d|\xcd\x34)|(\xd4\xc3|\x4d\x3c|\x34\xcd)\xb2\xa1"
    rb"|\n\r\r\n[\0-\xff]{4}(\x1a\x2b\x3c\x4d|\x4d\x3c\x2b\x1a)"
)
_OTHERS = {
    CAPTURE.pattern: "a packet capture",
    rb"PK\x03\x04": "a zip archive",
    rb"\xfd7zXZ\0": "compressed with xz",
    rb"\x28\xb5\x2f\xfd": "compressed with zstd",
    _GZIP.pattern + b"|" + _BZIP2.pattern: "compressed twice",
    rb"(?s).{257}ustar": "a tar archive",
    rb"(?i)\s*<(!doctype )?html": "a web page",
    rb"(TABLE_DUMP|BGP4MP)\w*\||TIME: ": "the text that bgpdump prints",
}


class CompressedFile:
    """Goes by the file's first bytes, not by its name."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.compressed = False
        self.cut_off = False  # the compressed stream stopped before its end mark
        self.progress = 0.0  # the share of the file that has been read

    def chunks(self) -> Generator[bytes, None, None]:
        try:
            with self._path.open("rb") as file:
                start, size = file.peek(16), os.fstat(file.fileno()).st_size
                stream: io.BufferedIOBase = file
                if _GZIP.match(start):
                    stream = gzip.GzipFile(fileobj=file)
                elif _BZIP2.match(start):
                    stream = bz2.BZ2File(file)
                self.compressed = stream is not file
                # Unlike read, read1 holds nothing back that a cut-off stream's error would lose.
                while chunk := stream.read1(_CHUNK):
                    self.progress = file.tell() / size if size else 0.0
                    yield chunk
        except EOFError:
            self.cut_off = True
        except (OSError, zlib.error) as error:
            reason = getattr(error, "strerror", None)
            cause = f"can't read it: {reason}" if reason else f"its compressed data is damaged ({error})"
            raise InputError(cause, str(self._path)) from None

    def start(self, size: int) -> bytes:
        """The first `size` bytes, or as many as there are."""
        found = b""
        with closing(self.chunks()) as chunks:
            while len(found) < size and (chunk := next(chunks, b"")):
                found += chunk
        return found[:size]


def describe(start: bytes) -> str | None:
    """What a file that starts so is, as in "a zip archive", if that is plain to see."""
    for pattern, description in _OTHERS.items():
        if re.match(pattern, start):
            return description
    for encoding in ("utf-8", "utf-16-le", "utf-16-be"):
        text = start.decode(encoding, "ignore").lstrip("\ufeff")
        plain = sum(" " <= letter <= "~" or letter in "\t\r\n" for letter in text)
        if text and "\0" not in text and plain > 0.8 * len(start) / len("x".encode(encoding)) - 3:
            return "text"
    return None
