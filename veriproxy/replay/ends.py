"""Both ends of each switch's channel through a proxy: the sockets, and what a switch answers."""

import resource
import selectors
import socket
import struct
from abc import ABC, abstractmethod
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from time import monotonic

from veriproxy._native import Decoder
from veriproxy.errors import InputError
from veriproxy.formats.config import Address
from veriproxy.openflow import encode, frames
from veriproxy.openflow.frames import Type, Version
from veriproxy.verify.verifier import Verifier

CONNECT_SECONDS = 10
ANSWER_SECONDS = 120

_FLOWS, _GROUPS, _PORTS = 1, 7, 13  # multipart types
_MULTIPART_ROOM = frames.LONGEST_FRAME - 16
_UNKNOWN_MULTIPART = struct.pack("!HH", 1, 2)  # BAD_REQUEST, BAD_MULTIPART


def message(kind: Type, body: bytes = b"", xid: int = 0) -> bytes:
    return frames.build(Version.OF13, kind, xid, body)


class End(ABC):
    """One connection with the proxy. It never blocks, since the same thread serves the other end."""

    def __init__(self, connection: socket.socket, selector: selectors.BaseSelector) -> None:
        connection.setblocking(False)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        selector.register(connection, selectors.EVENT_READ, self)
        self._connection, self._selector = connection, selector
        self._received, self._unsent, self._waiting = b"", bytearray(), False
        self.send(message(Type.HELLO))

    def send(self, data: bytes) -> None:
        self._unsent += data
        with suppress(BlockingIOError):
            del self._unsent[: self._connection.send(self._unsent)]
        if self._waiting != bool(self._unsent):
            self._waiting = not self._waiting
            events = selectors.EVENT_READ | selectors.EVENT_WRITE * self._waiting
            self._selector.modify(self._connection, events, self)

    def serve(self, events: int) -> None:
        if events & selectors.EVENT_WRITE:
            self.send(b"")
        if events & selectors.EVENT_READ:
            data = self._connection.recv(1 << 16)
            if not data:
                raise ConnectionResetError
            buffer, at = self._received + data, 0
            while frame := frames.frame_at(buffer, at):
                at += len(frame)
                if frame[1] == Type.ECHO_REQUEST:
                    self.send(message(Type.ECHO_REPLY, frame[8:], frames.xid_of(frame)))
                else:
                    self._receive(frame)
            self._received = buffer[at:]

    @abstractmethod
    def _receive(self, frame: bytes) -> None: ...


class ControllerEnd(End):
    """Counts what comes back."""

    def __init__(self, connection: socket.socket, selector: selectors.BaseSelector) -> None:
        super().__init__(connection, selector)
        self.datapath_id: int | None = None
        self.answers = 0  # barrier replies and port-status messages
        self.errors = 0

    def _receive(self, frame: bytes) -> None:
        self.answers += frame[1] in (Type.BARRIER_REPLY, Type.PORT_STATUS)
        self.errors += frame[1] == Type.ERROR
        if frame[1] == Type.FEATURES_REPLY:
            self.datapath_id = frames.number_at(frame, 8, 8)


class SwitchEnd(End):
    """A switch whose tables are those of a Verifier's model. It takes every change, unjudged."""

    def __init__(
        self,
        connection: socket.socket,
        selector: selectors.BaseSelector,
        model: Verifier,
        name: str,
        datapath_id: int,
    ) -> None:
        super().__init__(connection, selector)
        self._model, self._name, self._datapath_id = model, name, datapath_id
        self._decoder = Decoder(model._switch_id(name))
        self._changes: list[bytes] = []

    def install(self) -> None:
        """Puts the changes that have arrived into the model, which is left until the clock has stopped."""
        if self._changes:
            self._model._engine.begin(b"".join(self._decoder.decode(frame) or b"" for frame in self._changes))
            self._model._engine.end(True)
            self._changes.clear()

    def _receive(self, frame: bytes) -> None:
        kind, xid = frame[1], frames.xid_of(frame)
        if kind in (Type.FLOW_MOD, Type.GROUP_MOD):
            self._changes.append(frame)
        elif kind == Type.BARRIER_REQUEST:
            self.send(message(Type.BARRIER_REPLY, xid=xid))
        elif kind == Type.FEATURES_REQUEST:
            self.send(message(Type.FEATURES_REPLY, struct.pack("!Q4xB11x", self._datapath_id, 255), xid))
        elif kind == Type.MULTIPART_REQUEST:
            self.install()
            subject = frames.number_at(frame, 8, 2)
            if subject == _FLOWS:
                self._list(subject, xid, map(encode.flow_entry, self._model.rules(self._name)))
            elif subject == _GROUPS:
                self._list(subject, xid, map(encode.group_entry, self._model.groups(self._name)))
            elif subject == _PORTS:
                self._list(
                    subject, xid, (encode.port_entry(*p) for p in self._model.ports(self._name).items())
                )
            else:
                self.send(message(Type.ERROR, _UNKNOWN_MULTIPART + frame[:64], xid))

    def _list(self, subject: int, xid: int, entries: Iterable[bytes]) -> None:
        parts = [bytearray()]
        for entry in entries:
            if len(parts[-1]) + len(entry) > _MULTIPART_ROOM:
                parts.append(bytearray())
            parts[-1] += entry
        for part in parts:
            head = struct.pack("!HH4x", subject, part is not parts[-1])
            self.send(message(Type.MULTIPART_REPLY, head + part, xid))


class Channels(ExitStack):
    """Listens as the controller, and connects switches to the proxy. Leaving the block closes everything."""

    def __init__(self, proxy: Address, controller: Address, model: Verifier) -> None:
        super().__init__()
        self._proxy, self._controller, self._model = proxy, controller, model
        self.ends: dict[str, tuple[ControllerEnd, SwitchEnd]] = {}
        _allow_files(2 * len(model.switches) + 64)
        family = socket.AF_INET6 if ":" in controller.host else socket.AF_INET
        try:
            self._listener = self.enter_context(
                socket.create_server((controller.host, controller.port), family=family)
            )
        except OSError as error:
            reason = (error.strerror or "").partition(" (while")[0]
            raise InputError(
                f"replay plays the controller, but can't listen on {controller}: {reason}", "--controller"
            ) from None
        self._selector = self.enter_context(selectors.DefaultSelector())

    def connect(self, name: str, datapath_id: int) -> None:
        """Returns when the proxy has read the switch."""
        try:
            near = self.enter_context(
                socket.create_connection((self._proxy.host, self._proxy.port), CONNECT_SECONDS)
            )
            switch = SwitchEnd(near, self._selector, self._model, name, datapath_id)
        except OSError as error:
            raise self._failure(
                f"can't connect: {error.strerror or error}; is `veriproxy run` listening there?"
            ) from None
        try:
            self._listener.settimeout(CONNECT_SECONDS)
            controller = ControllerEnd(self.enter_context(self._listener.accept()[0]), self._selector)
        except OSError:
            raise self._failure(
                f"nothing came from it to {self._controller}; give its controller's address with --controller"
            ) from None
        self.ends[name] = controller, switch
        self.exchange(controller, message(Type.FEATURES_REQUEST) + message(Type.BARRIER_REQUEST), controller)
        if controller.datapath_id != datapath_id:
            raise self._failure("other switches are connecting to it; replay needs a proxy of its own")

    def exchange(self, sender: End, data: bytes, controller: ControllerEnd) -> None:
        """Sends, and serves every connection until `controller` has one more answer."""
        answers, deadline = controller.answers, monotonic() + ANSWER_SECONDS
        try:
            sender.send(data)
            while controller.answers == answers:
                if monotonic() > deadline:
                    raise self._failure(f"no answer came for {ANSWER_SECONDS} s")
                for key, events in self._selector.select(1):
                    key.data.serve(events)
        except OSError:
            raise self._failure("it hung up; its log says why") from None
        except frames.MalformedFrame as error:
            raise self._failure(f"this is not OpenFlow: {error}") from None

    def _failure(self, cause: str) -> InputError:
        return InputError(cause, f"the proxy at {self._proxy}")


def _allow_files(count: int) -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    try:
        if 0 <= soft < count:
            resource.setrlimit(resource.RLIMIT_NOFILE, (count, hard))
    except (OSError, ValueError):
        raise InputError(f"it needs {count:,} open files, and the limit is {hard:,}", "--through") from None
