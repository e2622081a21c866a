"""The process that writes a recording. It takes batches on its input, and puts out lines for the operator.

It ends when its input does, so it still writes what a proxy had handed over before it crashed.
"""

import os
import pickle
import signal
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass

from veriproxy.formats.history import Step
from veriproxy.formats.recording import LAST_LINE, Speller, format_lost

HURRY = signal.SIGUSR1  # pack all that is left

_NICENESS = 5
_SYNC = 1.0  # seconds between waits for the disk, while there is something to write


@dataclass(frozen=True, slots=True)
class Names:
    """Of the switches with the next ids."""

    names: list[str]


@dataclass(frozen=True, slots=True)
class Lost:
    count: int


Run = tuple[float, str | None, bytes]  # the time, the controller, and records that were a transaction each
Entry = Run | Step | Names | Lost | str  # text is written as it is


@dataclass(frozen=True, slots=True)
class Batch:
    entries: list[Entry]
    packed: bool = False


class Scribe:
    """The first batch is the header. The file never has a part of a batch, unless the process is killed."""

    def __init__(self, descriptor: int, say: Callable[[str], None]) -> None:
        self._descriptor, self._say = descriptor, say
        self._speller = Speller()
        self._names: list[str] = []
        self._header: str | None = None  # empty once it is written
        self._size = 0  # of the file
        self._lost = 0  # entries since the last that was written
        self._failing = False
        self._hurried = False

    def hurry(self) -> None:
        self._hurried = self._speller.packed = True

    def take(self, batch: Batch) -> None:
        self._speller.packed = batch.packed or self._hurried
        texts = [text for entry in batch.entries for text in self._spell(entry)]
        if self._header is None:
            self._header, texts = "".join(texts), []
        try:
            self._write(self._header + (format_lost(self._lost) if self._lost else "") + "".join(texts))
        except OSError as error:
            with suppress(OSError):
                os.ftruncate(self._descriptor, self._size)
            if not self._failing:
                self._say(f"changes are being lost: {error.strerror}")
            self._failing = True
            self._speller.forget()
            reported = [entry.count for entry in batch.entries if isinstance(entry, Lost)]
            self._lost += len(texts) - len(reported) + sum(reported) - texts.count(LAST_LINE)
            if LAST_LINE in texts and self._lost:  # there may be room to say so
                with suppress(OSError):
                    self._write(self._header + format_lost(self._lost) + LAST_LINE)
        else:
            if self._failing:
                self._say(f"writing again, after {self._lost:,} lost")
            self._header, self._lost, self._failing = "", 0, False

    def _spell(self, entry: Entry) -> Iterator[str]:
        match entry:
            case (moment, controller, packed):
                yield from self._speller.run(moment, controller, packed, self._names)
            case Step():
                yield self._speller.step(entry, self._names)
            case Names():
                self._names += entry.names
            case Lost():
                yield format_lost(entry.count)
            case str():
                yield entry

    def _write(self, text: str) -> None:
        data = text.encode()
        rest = memoryview(data)
        while rest:
            rest = rest[os.write(self._descriptor, rest) :]
        self._size += len(data)


def _say(text: str) -> None:
    with suppress(OSError):  # the proxy has gone
        os.write(sys.stdout.fileno(), f"{text}\n".encode())


def main() -> None:
    descriptor = int(sys.argv[1])
    scribe = Scribe(descriptor, _say)
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):  # systemd tells a service's every process
        signal.signal(number, signal.SIG_IGN)
    signal.signal(HURRY, lambda *_: scribe.hurry())
    with suppress(EOFError, pickle.UnpicklingError):  # the second, if the proxy was killed within a batch
        scribe.take(pickle.load(sys.stdin.buffer))
        _say("")
        with suppress(OSError):
            os.nice(_NICENESS)
        synced = time.monotonic()
        while True:
            scribe.take(pickle.load(sys.stdin.buffer))
            if time.monotonic() - synced > _SYNC:
                _sync(descriptor)
                synced = time.monotonic()
    _sync(descriptor)


def _sync(descriptor: int) -> None:
    with suppress(OSError):  # a pipe can't be
        os.fsync(descriptor)
