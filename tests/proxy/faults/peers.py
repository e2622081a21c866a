"""The two sides of the proxy, each of which records every message: a controller, and a tap on a switch."""

import itertools
import socket
import struct
import threading
from contextlib import suppress

from tests.proxy.harness import (
    ECHO_REPLY,
    ECHO_REQUEST,
    ERROR,
    FEATURES_REPLY,
    FEATURES_REQUEST,
    HELLO,
    OF15,
    TIMEOUT,
    Error,
    Peer,
    barrier_type,
    message,
    with_xid,
    xid_of,
)

LAST_XID = 1 << 30  # no controller here counts this far, so a later one is of the proxy's own requests
_xids = itertools.count(1000)


def in_background(work, *arguments):
    thread = threading.Thread(target=work, args=arguments, daemon=True)
    thread.start()
    return thread


def numbered(frame):
    """With an xid that no other message of this process has."""
    return with_xid(frame, next(_xids))


def _hang_up(link):
    with suppress(OSError):
        link.shutdown(socket.SHUT_RDWR)


class _Server:
    """Listens on loopback, and serves each connection in a thread."""

    def __init__(self, port=0):
        self._listener = socket.create_server(("127.0.0.1", port))
        self.port = self._listener.getsockname()[1]
        self._acceptor = in_background(self._accept)

    def _accept(self):
        with self._listener, suppress(OSError):
            while True:
                in_background(self._serve, self._listener.accept()[0])

    def close(self):
        _hang_up(self._listener)
        self._acceptor.join()


class Passage:
    """What one of a switch's connections has carried."""

    def __init__(self):
        self.to_switch, self.from_switch = [], []


class Tap(_Server):
    """A cable from switches to the proxy. It has no buffer, so either end can stop the other."""

    def __init__(self):
        self.target = None  # the proxy's port, while it runs
        self.passages = []
        super().__init__()

    def _serve(self, switch):
        if (port := self.target) is None:
            switch.close()
            return
        with switch, suppress(OSError), socket.create_connection(("127.0.0.1", port)) as proxy:
            self.passages.append(passage := Passage())
            near, far = Peer(switch), Peer(proxy)
            for link in (switch, proxy):
                link.settimeout(None)
            back = in_background(self._carry, far, near, passage.to_switch)
            self._carry(near, far, passage.from_switch)
            back.join()
            near.close()
            far.close()

    @staticmethod
    def _carry(source, target, record):
        with suppress(OSError):
            while frame := _whole_frame(source):
                record.append(frame)
                target.send(frame)
        _hang_up(source.socket)
        _hang_up(target.socket)


def _whole_frame(peer):
    with suppress(ValueError):  # it ended inside a header
        frame = peer.receive()
        return frame if len(frame) == int.from_bytes(frame[2:4]) else b""
    return b""


class Line:
    """A controller's connection to one switch. A thread reads it while `reading` is set."""

    def __init__(self, link):
        self._peer = Peer(link)
        link.settimeout(None)
        self.sent, self.received = [], []
        self.version = self.datapath_id = self.greeting = None
        self.up = True
        self.reading = threading.Event()
        self.reading.set()
        self._writing = threading.Lock()
        self._news = threading.Condition()
        self._replies = {}  # by xid

    def serve(self):
        with suppress(OSError):
            self.send(message(OF15, HELLO, 0, struct.pack("!HHI", 1, 8, 0b1111110)))
            while self.reading.wait() and (frame := _whole_frame(self._peer)):
                self._take(frame)
        with self._news:
            self.up = False
            self._news.notify_all()
        self._peer.close()

    def _take(self, frame):
        self.received.append(frame)
        if frame[1] == HELLO:
            self.version, self.greeting = frame[0], numbered(message(frame[0], FEATURES_REQUEST))
            self.send(self.greeting)
        elif frame[1] == FEATURES_REPLY:
            self.datapath_id = int.from_bytes(frame[8:16])
        elif frame[1] == ECHO_REQUEST:
            in_background(self.offer, message(frame[0], ECHO_REPLY, xid_of(frame), frame[8:]))
        with self._news:
            self._replies[xid_of(frame)] = frame
            self._news.notify_all()

    def send(self, *frames):
        with self._writing:
            self.sent += frames
            self._peer.send(*frames)

    def offer(self, *frames):
        """Sends, unless the connection has ended."""
        with suppress(OSError):
            self.send(*frames)

    def barrier(self):
        return numbered(message(self.version, barrier_type(self.version)))

    def answered(self, request):
        return xid_of(request) in self._replies

    def reply_to(self, request):
        with self._news:
            assert self._news.wait_for(lambda: self.answered(request) or not self.up, TIMEOUT), "no reply"
        if not self.answered(request):
            raise ConnectionError("the connection has ended")
        return self._replies[xid_of(request)]

    def transact(self, *frames):
        """Sends the frames and a barrier. Returns the errors to them that have come by its reply."""
        start, barrier, xids = len(self.received), self.barrier(), set(map(xid_of, frames))
        self.send(*frames, barrier)
        reply = self.reply_to(barrier)
        before = itertools.takewhile(lambda frame: frame is not reply, self.received[start:])
        return [Error.parse(frame) for frame in before if frame[1] == ERROR and xid_of(frame) in xids]

    def echoes(self):
        request = numbered(message(self.version, ECHO_REQUEST, 0, b"still there?"))
        self.send(request)
        return self.reply_to(request)[8:] == request[8:]

    def crash(self):
        """As when a process is killed: it stops in the middle of a message, and the peer gets a reset."""
        with self._writing, suppress(OSError):
            self._peer.send(message(self.version, 14, 0, bytes(80))[:40])
            self._peer.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            self.up = False
            self._peer.socket.shutdown(socket.SHUT_RD)  # wakes the reader, which closes the socket
            self.reading.set()
            self._peer.close()


class Driver(_Server):
    """A controller that speaks each switch's newest version."""

    def __init__(self, port=0):
        self.lines = []  # all that it ever had
        super().__init__(port)

    def _serve(self, link):
        self.lines.append(line := Line(link))
        line.serve()

    def line_to(self, datapath_id):
        """The connection that is up, or None."""
        return next((one for one in self.lines[::-1] if one.up and one.datapath_id == datapath_id), None)

    def crash(self):
        self.close()
        for line in self.lines:
            if line.up and line.version:
                line.crash()


def _adds_to_bundle(frame):
    return frame[1] == 34 or (frame[1] == 4 and frame[8:16] == b"ONF\0" + (2301).to_bytes(4))


def check_carried(line, passage):
    """Each side got what the other sent, in order, less echoes and what the proxy itself asked or refused.

    Of a connection that has ended, the last messages may be lost, and refusals with them.
    """

    def relayed(frames):
        return [f for f in frames[:] if f[1] not in (ECHO_REQUEST, ECHO_REPLY) and xid_of(f) < LAST_XID]

    assert all(xid_of(frame) < LAST_XID for frame in line.received), "a reply to the proxy has leaked"
    received = relayed(line.received)  # first, so that the switch's side has at least as much
    said = relayed(passage.from_switch)
    switchs_errors = {frame for frame in said if frame[1] == ERROR}
    refusals = {frame for frame in received if frame[1] == ERROR} - switchs_errors
    refused = set(map(xid_of, refusals))
    # What is added to a bundle does reach the switch, even if the refusal of its commit then names it.
    passed = [frame for frame in relayed(line.sent) if xid_of(frame) not in refused or _adds_to_bundle(frame)]
    upwards = [frame for frame in received if frame not in refusals], said
    downwards = relayed(passage.to_switch), passed
    for arrived, sent in (upwards, downwards):
        if line.up:
            at = next((n for n, (a, b) in enumerate(itertools.zip_longest(arrived, sent)) if a != b), None)
            assert at is None, f"message {at} was {sent[at : at + 1]}, and arrived as {arrived[at : at + 1]}"
        else:
            rest = iter(sent)
            assert all(frame in rest for frame in arrived), "messages were reordered or made up"
