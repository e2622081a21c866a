"""The ends of the network: interfaces, in any namespace, and captures that stream in from other machines."""

import ctypes
import errno
import os
import socket
import struct
import sys
import threading
from collections import deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Protocol

from veriproxy.errors import InputError, suggest
from veriproxy.formats.pcap import PcapFile

STREAM = "pcap:"

# From Linux's if_packet.h, if_ether.h, socket.h and sched.h
_SOL_PACKET, _ADD_MEMBERSHIP, _AUXDATA, _PROMISCUOUS = 263, 1, 8, 1
_VLAN_VALID, _TPID_VALID = 0x10, 0x40
_ALL_PROTOCOLS, _RCVBUFFORCE, _NEW_NET = 3, 33, 0x40000000
_AUXILIARY = struct.Struct("I12xHH")  # status, tag and its type
_BUFFER = 8 << 20  # bytes
_LONGEST = 2048  # bytes of a frame that are read; a probe is far shorter
_BATCH = 4096  # frames, so that a busy interface can't hold up the sending


class Sender(Protocol):
    def send(self, frame: bytes) -> None: ...


class Collector(Protocol):
    def receive(self) -> Iterator[bytes]:
        """The frames that are waiting. It doesn't block."""


class Interface:
    """`place` is NAME, or NAMESPACE/NAME with a network namespace's name or the id of a process in it."""

    def __init__(self, place: str, *, listen: bool) -> None:
        self._place = place
        if sys.platform != "linux":
            raise InputError("probes can be sent and collected only on Linux", place)
        try:
            with ThreadPoolExecutor(1) as pool:  # a thread that enters the namespace, and then ends
                self._socket = pool.submit(_open, place, listen).result()
        except PermissionError:
            needs = "CAP_NET_RAW and CAP_SYS_ADMIN" if "/" in place else "CAP_NET_RAW"
            raise InputError(f"opening it needs root, or {needs}", place) from None
        except OSError as error:
            raise InputError(f"can't open it: {error.strerror}", place) from None

    def close(self) -> None:
        self._socket.close()

    def send(self, frame: bytes) -> None:
        try:
            self._socket.send(frame)
        except OSError as error:
            if error.errno != errno.ENOBUFS:  # a full queue is one more way to lose a probe
                raise InputError(f"can't send on it: {error.strerror}", self._place) from None

    def receive(self) -> Iterator[bytes]:
        for _ in range(_BATCH):
            try:
                frame, extras, _, _ = self._socket.recvmsg(_LONGEST, 64, socket.MSG_DONTWAIT)
            except BlockingIOError:
                return
            except OSError as error:
                raise InputError(f"can't collect on it: {error.strerror}", self._place) from None
            for _, _, data in extras:  # Linux takes the outer VLAN tag off, and reports it apart
                status, tag, kind = _AUXILIARY.unpack_from(data)
                if status & _VLAN_VALID:
                    outer = struct.pack("!HH", kind if status & _TPID_VALID else 0x8100, tag)
                    frame = frame[:12] + outer + frame[12:]
            yield frame


def _open(place: str, listen: bool) -> socket.socket:
    namespace, _, name = place.rpartition("/")
    if namespace:
        _enter(namespace, place)
    indices = {known: index for index, known in socket.if_nameindex()}
    if name not in indices:
        raise InputError(f"there is no such interface{suggest(name, indices)}", place)
    opened = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
    try:
        if listen:
            opened.setsockopt(_SOL_PACKET, _AUXDATA, 1)
            membership = struct.pack("iH10x", indices[name], _PROMISCUOUS)
            opened.setsockopt(_SOL_PACKET, _ADD_MEMBERSHIP, membership)
            opened.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER)
            with suppress(PermissionError):
                opened.setsockopt(socket.SOL_SOCKET, _RCVBUFFORCE, _BUFFER)
        opened.bind((name, _ALL_PROTOCOLS if listen else 0))
        if code := opened.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):  # the interface is down
            raise OSError(code, os.strerror(code))
    except OSError:
        opened.close()
        raise
    return opened


def _enter(namespace: str, place: str) -> None:
    """Moves only the calling thread."""
    path = Path("/run/netns", namespace)
    if namespace.isdecimal() and not path.exists():
        path = Path("/proc", namespace, "ns/net")
    if not path.exists():
        raise InputError(f'"{namespace}" is neither a network namespace nor a process', place)
    with path.open("rb") as file:
        if ctypes.CDLL(None, use_errno=True).setns(file.fileno(), _NEW_NET):
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


class Stream:
    """A capture that is still being written to a pipe, as by `ssh HOST tcpdump -U -w -`."""

    def __init__(self, place: str) -> None:
        self._place = place
        name = place.removeprefix(STREAM)
        path = Path("/dev/stdin" if name == "-" else name)
        if not path.is_fifo():
            raise InputError("it is not a pipe; `p4 check --pcap` reads a saved capture", place)
        self._frames: deque[bytes] = deque()
        self._ended = ""
        self._started = threading.Event()
        threading.Thread(target=self._read, args=(PcapFile(path),), daemon=True).start()

    def wait(self) -> None:
        """Until the far end has written the capture's header, and so is listening."""
        self._started.wait()

    def receive(self) -> Iterator[bytes]:
        if self._ended and not self._frames:  # from here on, every probe would look lost
            raise InputError(self._ended, self._place)
        for _ in range(len(self._frames)):
            yield self._frames.popleft()

    def _read(self, capture: PcapFile) -> None:
        cause = "the capture ended before the probes did"
        try:
            for link, frame in capture.frames(self._started.set):
                if link != 1:
                    raise InputError("it is not a capture of Ethernet; name one interface to tcpdump")
                self._frames.append(frame)
        except InputError as error:
            cause = error.cause
        finally:
            self._ended = capture.damage or cause
            self._started.set()
