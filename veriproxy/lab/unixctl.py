"""What ovs-appctl does, on one kept connection: a call costs a round trip and not a new process."""

import json
import socket
from pathlib import Path

from veriproxy.lab.errors import LabError


class Unixctl:
    """A JSON-RPC client for the control socket of an Open vSwitch daemon. It connects when first used."""

    def __init__(self, path: Path, timeout: float) -> None:
        self._path = path
        self._timeout = timeout
        self._socket: socket.socket | None = None

    def call(self, command: str, *arguments: str) -> str:
        """The command's output. Raises LabError if the daemon refuses it or is gone."""
        try:
            reply = self._exchange(json.dumps({"method": command, "params": arguments, "id": 0}).encode())
        except BaseException as error:
            self.close()  # else a late reply would be taken for that of the next call
            if isinstance(error, OSError):
                raise LabError(f"{command}: no answer on {self._path}: {error}") from error
            raise
        if reply.get("error") is not None:
            raise LabError(f"{' '.join((command, *arguments))}: {str(reply['error']).strip()}")
        return reply["result"] or ""

    def _exchange(self, request: bytes) -> dict[str, str | None]:
        if self._socket is None:
            self._socket = socket.socket(socket.AF_UNIX)
            self._socket.settimeout(self._timeout)
            self._socket.connect(str(self._path))
        self._socket.sendall(request)
        received = bytearray()
        while chunk := self._socket.recv(1 << 18):
            received += chunk
            if chunk.endswith(b"}"):  # replies have no delimiter: one is whole when it parses
                try:
                    reply: dict[str, str | None] = json.loads(received.decode(errors="replace"))
                except json.JSONDecodeError:
                    continue
                return reply
        raise ConnectionResetError("the daemon closed the connection")

    def close(self) -> None:
        if self._socket is not None:
            self._socket.close()
            self._socket = None
