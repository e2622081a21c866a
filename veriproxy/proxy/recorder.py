"""`run --record`: hands each transaction to a process that writes the recording.

Spelling a change takes a hundred times as long as relaying it. So the relay only puts records in a queue, a
thread empties that into a pipe, and the spelling is the scribe's. Nothing here waits for the disk.
"""

import asyncio
import fcntl
import os
import pickle
import signal
import stat
import subprocess
import sys
import threading
import time
from collections import deque
from contextlib import suppress
from itertools import count
from pathlib import Path

from veriproxy.errors import InputError
from veriproxy.formats.config import check_name
from veriproxy.formats.history import Kind, Step
from veriproxy.formats.recording import LAST_LINE, format_doubt, format_header, format_reload, is_recording
from veriproxy.model.topology import Topology
from veriproxy.openflow.network import Network
from veriproxy.openflow.observer import Judgement, Observer, Origin
from veriproxy.proxy.scribe import HURRY, Batch, Entry, Lost, Names
from veriproxy.proxy.server import Proxy
from veriproxy.verify.verdict import Verdict

QUEUE_BYTES = 256 << 20  # past which entries are lost
BEHIND_BYTES = 8 << 20  # past which the scribe packs changes and doesn't spell them
LAST_SPELLING = 3.0  # seconds for which it still spells once the proxy has stopped
LAST_WRITING = 30.0  # seconds after that, before it is left to finish alone

_LAST_TURNS = 1.0  # seconds for the model to take in the proxy's hanging up
_GATHER = 0.02  # seconds between batches, so that a steady stream wakes the thread seldom
_BATCH_BYTES = 1 << 17
_OVERHEAD = 200  # bytes that it takes to queue an entry
_KINDS = {
    Origin.CONTROLLER: Kind.SENT,
    Origin.FORCED: Kind.FORCED,
    Origin.REPORT: Kind.REPORT,
    Origin.READING: Kind.READING,
    Origin.PROXY: Kind.NETWORK,
}


class Recording:
    """The proxy's service that records."""

    def __init__(self, path: Path, proxy: Proxy) -> None:
        self._proxy = proxy
        self._recorder = recorder = Recorder(path, proxy.network)
        proxy.network.observers.append(recorder)
        proxy.before_stop.append(recorder.stop_soon)

    def start(self) -> None:
        """It has had to see the network start."""

    async def stop(self) -> None:
        with suppress(TimeoutError):
            await asyncio.wait_for(self._proxy.ask(lambda: None), _LAST_TURNS)
        await asyncio.to_thread(self._recorder.close)


class Recorder(Observer):
    """Make it before the network starts. Raises InputError if it can't have the file."""

    def __init__(self, path: Path, network: Network, limit: int = QUEUE_BYTES) -> None:
        self._path, self._network, self._limit = path, network, limit
        self._names: list[str] = []
        self._queue: deque[tuple[Entry, int]] = deque()
        self._lock = threading.Lock()  # for the queue's size, and the count of what didn't fit
        self._size = self._lost = 0
        self._waiting = threading.Event()
        self._closed = False
        descriptor, earlier = _create(path)
        try:
            self.scribe = subprocess.Popen(
                [
                    sys.executable,
                    "-P",
                    "-c",
                    "from veriproxy.proxy.scribe import main; main()",
                    str(descriptor),
                ],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                pass_fds=[descriptor],
                env={**os.environ, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
                start_new_session=True,  # so that Ctrl-C reaches the proxy alone
            )
        except OSError as error:
            raise InputError(f"can't start the process that writes it: {error.strerror}", str(path)) from None
        finally:
            os.close(descriptor)
        assert self.scribe.stdin and self.scribe.stdout
        self._pipe, self._news = self.scribe.stdin, self.scribe.stdout
        topology = network.topology
        self._send(Batch([format_header(topology.switches, topology.links)]))
        for line in self._news:  # up to an empty one, once the header has been tried
            if not line.strip():
                break
            self._warn(line.decode().strip())
        self._threads = [threading.Thread(target=work, daemon=True) for work in (self._feed, self._listen)]
        for thread in self._threads:
            thread.start()
        network.journal.note(
            f"recording in {path}" + (f"; the earlier one is now {earlier}" if earlier else "")
        )

    def passed(self, switch: str, records: bytes, count: int, controller: str | None) -> None:
        self._put((time.time(), controller, records), len(records), count)

    def judged(self, judgement: Judgement) -> None:
        verdict, records = judgement.verdict, judgement.records
        if records or verdict.violations or verdict.resolved:
            kind = Kind.BLOCKED if verdict.blocked else _KINDS[judgement.origin]
            culprit = b"" if judgement.refused == records else judgement.refused
            step = Step(
                kind, time.time(), records, judgement.controller, judgement.cause, culprit, *_ids(verdict)
            )
            self._put(step, len(records))

    def settled(self, verdict: Verdict) -> None:
        self._put(Step(Kind.SETTLE, time.time(), b"", None, "", b"", *_ids(verdict)))

    def configured(self, topology: Topology) -> None:
        self._put(format_reload(time.time()))

    def stop_soon(self) -> None:
        """Changes are recorded as they are judged, which those that went out late may now never be."""
        if late := [name for name, switch in self._network.switches.items() if switch.unverified]:
            self._put(
                format_doubt(
                    f"the proxy stopped while changes to {', '.join(late)} that had gone out over the budget "
                    "awaited their check, and they may be missing"
                )
            )
        self._network.desk.submit(self._stopping)

    def _stopping(self) -> None:
        """A job, for before the proxy hangs up on the switches and so comes to doubt them all."""
        self._put(Step(Kind.STOPPING, time.time()))

    def close(self) -> None:
        """Waits for the recording to be whole."""
        with self._lock:
            self._note_loss()
            self._queue.append((LAST_LINE, 0))
            self._closed = True
        self._waiting.set()
        try:
            self.scribe.wait(LAST_SPELLING)
        except subprocess.TimeoutExpired:
            self.scribe.send_signal(HURRY)
            try:
                self.scribe.wait(LAST_WRITING)
            except subprocess.TimeoutExpired:
                self._warn("the disk is too slow, and the recording's end may be cut off")
                return
        for thread in self._threads:
            thread.join()

    def _put(self, entry: Entry, size: int = 0, entries: int = 1) -> None:
        with self._lock:
            if self._closed:
                return
            if self._size > self._limit:
                first, self._lost = not self._lost, self._lost + entries
            else:
                first = False
                if self._lost:
                    self._note_loss()
                if len(self._network.verifier._network.names) > len(self._names):
                    self._learn_names()
                self._queue.append((entry, size + _OVERHEAD))
                self._size += size + _OVERHEAD
        if first:
            self._warn("changes are being lost, as they come faster than they are written")
        if not self._waiting.is_set():
            self._waiting.set()

    def _note_loss(self) -> None:
        if self._lost:
            self._queue.append((Lost(self._lost), 0))
            self._lost = 0

    def _learn_names(self) -> None:
        """A switch keeps its first name, whatever a reload calls it, so that it stays one switch."""
        known, taken = len(self._names), set(self._names)
        for name in self._network.verifier._network.names[known:]:
            first = name.partition(" ")[0]  # one that a reload has removed has a remark after its name
            options = (first if number == 1 else f"{first[:190]}~{number}" for number in count(1))
            self._names.append(check_name(next(one for one in options if one not in taken), "switch"))
            taken.add(self._names[-1])
        self._queue.append((Names(self._names[known:]), 0))

    def _feed(self) -> None:
        last = False
        while not last:
            self._waiting.wait()
            self._waiting.clear()
            last = self._closed
            while self._queue:
                batch, size = Batch([], packed=self._size > BEHIND_BYTES), 0
                while self._queue and size < _BATCH_BYTES:
                    entry, each = self._queue.popleft()
                    batch.entries.append(entry)
                    size += each
                self._send(batch)
                with self._lock:
                    self._size -= size
                if size < _BATCH_BYTES and not self._closed:
                    time.sleep(_GATHER)
        with suppress(OSError):
            self._pipe.close()

    def _send(self, batch: Batch) -> None:
        with suppress(OSError):  # the scribe has gone, which `_listen` reports
            self._pipe.write(pickle.dumps(batch))
            self._pipe.flush()

    def _listen(self) -> None:
        with self._news:
            for line in self._news:
                self._warn(line.decode().strip())
        if status := self.scribe.wait():
            how = f"by {signal.strsignal(-status)}" if status < 0 else f"with status {status}"
            self._warn(f"nothing more is recorded, as the process that writes it has ended {how}")

    def _warn(self, text: str) -> None:
        self._network.journal.warning("recording", f"{self._path}: {text}")


def _ids(verdict: Verdict) -> tuple[tuple[int, ...], tuple[int, ...]]:
    return tuple(one.id for one in verdict.violations), tuple(one.id for one in verdict.resolved)


def _create(path: Path) -> tuple[int, Path | None]:
    """Opens an empty file, a pipe or a device. An earlier recording is renamed, with the first free number.

    That is no error, since a service that is restarted after a crash has the same flags.
    """
    earlier = None
    try:
        descriptor = _open(path)
        status = os.fstat(descriptor)
        if stat.S_ISREG(status.st_mode) and status.st_size:
            try:
                if not is_recording(path):
                    raise InputError("it exists already, and is not a recording", str(path))
                real = path.resolve()
                options = (real.with_name(f"{real.name}.{number}") for number in count(1))
                earlier = real.rename(next(one for one in options if not os.path.lexists(one)))
            finally:
                os.close(descriptor)
            descriptor = _open(path)
    except BlockingIOError:
        raise InputError("another proxy is recording in it", str(path)) from None
    except OSError as error:
        raise InputError(f"can't write the recording: {error.strerror}", str(path)) from None
    return descriptor, earlier


def _open(path: Path) -> int:
    """With a lock that lasts as long as the scribe. A FIFO that has no reader is an error, and no wait."""
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND | os.O_NONBLOCK | os.O_NOCTTY, 0o666)
    try:
        if stat.S_ISREG(os.fstat(descriptor).st_mode):
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        os.set_blocking(descriptor, True)
    except OSError:
        os.close(descriptor)
        raise
    return descriptor
