"""TLS between a socket and its protocol, which sees a transport like any other.

The event loop's own TLS transport can't close one direction alone, which the relay needs so as to lose no
bytes at a hang-up, and it doesn't tell a server why a handshake failed.
"""

import asyncio
import ssl
from collections.abc import Callable
from contextlib import suppress
from typing import Any, cast

HANDSHAKE_TIMEOUT = 10.0  # seconds
_RECORD = 1 << 14  # the most bytes in one

_NOT_TRUSTED = "it doesn't trust the proxy's certificate; check its CA certificate"
_REASONS = {
    "PEER_DID_NOT_RETURN_A_CERTIFICATE": "it sent no certificate",
    "TLSV1_ALERT_UNKNOWN_CA": _NOT_TRUSTED,
    "TLSV1_ALERT_DECRYPT_ERROR": _NOT_TRUSTED,
    "SSLV3_ALERT_BAD_CERTIFICATE": _NOT_TRUSTED,
    "SSLV3_ALERT_CERTIFICATE_EXPIRED": "it says that the proxy's certificate has expired",
    "TLSV13_ALERT_CERTIFICATE_REQUIRED": "it wants a certificate; give the proxy a private_key and one",
    "UNSUPPORTED_PROTOCOL": "it offers only versions before TLS 1.2",
    "WRONG_VERSION_NUMBER": "it doesn't speak TLS",
}
_UNKNOWN_ISSUER = (2, 7, 18, 19, 20, 21)  # OpenSSL's X509_V_ERR codes for a chain that ends elsewhere


class TlsLayer(asyncio.Protocol, asyncio.Transport):
    """The socket's protocol, and `inner`'s transport once the handshake is done.

    `failed` is called at most once, with the cause of a handshake's failure or of a later TLS error. The
    cause is empty if a client hung up without a word, as a health check does.
    """

    def __init__(
        self, context: ssl.SSLContext, inner: asyncio.Protocol, failed: Callable[[str], None]
    ) -> None:
        super().__init__()
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._server = context.protocol == ssl.PROTOCOL_TLS_SERVER
        self._tls = context.wrap_bio(self._incoming, self._outgoing, server_side=self._server)
        self._inner = inner
        self._failed = failed
        self._first = b""  # the peer's first bytes
        self._open = False  # `inner` has been told of the connection
        self._heard = False  # and has been given bytes
        self._broken = False
        self._finished = False  # the proxy has sent its last byte
        self._peer_finished = False

    # As the socket's protocol

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._socket = cast(asyncio.Transport, transport)
        silence = f"the handshake took over {HANDSHAKE_TIMEOUT:g} s"
        self._deadline = asyncio.get_running_loop().call_later(HANDSHAKE_TIMEOUT, self._fail, silence)
        self.data_received(b"")

    def data_received(self, data: bytes) -> None:
        if self._broken or self._peer_finished:
            return
        if len(self._first) < 2:
            self._first += data[:2]
            if len(self._first) > 1 and 1 <= self._first[0] <= 6 and self._first[1] == 0:  # a HELLO
                self._fail("it speaks OpenFlow without TLS; one end has tcp: where the other has ssl:")
                return
        self._incoming.write(data)
        if self._open or self._shake_hands():
            self._decrypt()

    def eof_received(self) -> bool:
        if not self._open:
            return False
        self._peer_ends()
        return True

    def connection_lost(self, error: Exception | None) -> None:
        self._deadline.cancel()
        if self._open:
            self._suspect_distrust()
            self._inner.connection_lost(error)
        else:
            self._fail("it hung up during the handshake" if self._first or not self._server else "")

    def pause_writing(self) -> None:
        if self._open:
            self._inner.pause_writing()

    def resume_writing(self) -> None:
        if self._open:
            self._inner.resume_writing()

    # As the inner protocol's transport

    def write(self, data: bytes | bytearray | memoryview) -> None:
        if self._broken or self._finished:
            return
        try:
            self._tls.write(data)
        except ssl.SSLError as error:
            self._fail(_cause(error))
        self._flush()

    def can_write_eof(self) -> bool:
        return True

    def write_eof(self) -> None:
        if not self._finished and not self.is_closing():
            self._say_goodbye()
            self._socket.write_eof()

    def close(self) -> None:
        self._say_goodbye()
        self._socket.close()

    def abort(self) -> None:
        self._socket.abort()

    def is_closing(self) -> bool:
        return self._socket.is_closing()

    def pause_reading(self) -> None:
        self._socket.pause_reading()

    def resume_reading(self) -> None:
        self._socket.resume_reading()

    def get_write_buffer_size(self) -> int:
        return self._socket.get_write_buffer_size()

    def set_write_buffer_limits(self, high: int | None = None, low: int | None = None) -> None:
        self._socket.set_write_buffer_limits(high, low)

    def get_extra_info(self, name: str, default: Any = None) -> Any:
        return self._tls if name == "ssl_object" else self._socket.get_extra_info(name, default)

    def _shake_hands(self) -> bool:
        try:
            self._tls.do_handshake()
        except ssl.SSLWantReadError:
            self._flush()
            return False
        except ssl.SSLError as error:
            self._fail(_cause(error))
            return False
        self._flush()
        self._deadline.cancel()
        self._open = True
        self._inner.connection_made(self)
        return True

    def _decrypt(self) -> None:
        parts, failure, ended = [], None, False
        try:
            while part := self._tls.read(_RECORD):
                parts.append(part)
            ended = True
        except ssl.SSLWantReadError:
            pass
        except ssl.SSLZeroReturnError:
            ended = True
        except ssl.SSLError as error:
            failure = _cause(error)
        self._flush()
        if parts:
            self._heard = True
            self._inner.data_received(b"".join(parts))
        if failure:
            self._fail(failure)
        elif ended:
            self._peer_ends()

    def _peer_ends(self) -> None:
        """With TLS's own goodbye or without: OpenFlow's frames say where they end."""
        if not self._peer_finished:
            self._peer_finished = True
            self._suspect_distrust()
            if not self._inner.eof_received():
                self.close()

    def _suspect_distrust(self) -> None:
        """TLS 1.3 refuses a client after the client's handshake has ended, and a reset can lose the alert."""
        if not (self._server or self._heard or self._finished):
            self._fail("it hung up straight after the handshake, so it may not trust the proxy's certificate")

    def _say_goodbye(self) -> None:
        if not self._finished and not self._broken:
            with suppress(ssl.SSLError):  # it doesn't wait for the peer's
                self._tls.unwrap()
            self._flush()
        self._finished = True

    def _flush(self) -> None:
        if (data := self._outgoing.read()) and not self._finished and not self.is_closing():
            self._socket.write(data)

    def _fail(self, cause: str) -> None:
        if not self._broken:
            self._broken = True
            self._flush()  # the alert, which tells the peer why
            self._failed(cause)
            if self._socket.get_write_buffer_size():
                self._socket.abort()
            else:
                self._socket.close()


def _cause(error: ssl.SSLError) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        if error.verify_code in _UNKNOWN_ISSUER:
            return f"its certificate is not signed by the ca_cert ({error.verify_message})"
        return f"its certificate is refused: {error.verify_message}"
    return _REASONS.get(error.reason) or (error.reason or str(error)).lower().replace("_", " ")
