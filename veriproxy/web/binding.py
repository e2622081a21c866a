"""Takes the HTTP address, and decides who may be answered there."""

import errno
import os
import socket
from dataclasses import dataclass, replace

from veriproxy.errors import InputError
from veriproxy.formats.http import TOKEN_VARIABLE, HttpAddress
from veriproxy.web.guard import Guard, is_loopback


@dataclass(frozen=True, slots=True)
class Binding:
    listener: socket.socket
    address: HttpAddress  # with the port that was given to it
    guard: Guard


def bind(address: HttpAddress, token: str | None) -> Binding | str:
    """Says why not, if the default address can't be used. For one that was named, raises InputError."""
    try:
        family, *_, place = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM)[0]
        guard = Guard(address.host, is_loopback(str(place[0])), token)
        if not guard.loopback and token is None:
            raise InputError(
                f"HTTP on {address} would be open to other machines, so it needs a token: "
                f"set http_token_file or ${TOKEN_VARIABLE}"
            )
        listener = socket.create_server(place, family=family)
    except OSError as error:
        cause = error.strerror if isinstance(error, socket.gaierror) else os.strerror(error.errno or 0)
        hint = "; is another proxy running?" if error.errno == errno.EADDRINUSE else ""
        if address.named:
            raise InputError(f"can't serve HTTP on {address}: {cause}{hint}") from None
        return f"can't use {address} ({cause}); choose another with --http"
    return Binding(listener, replace(address, port=listener.getsockname()[1]), guard)
