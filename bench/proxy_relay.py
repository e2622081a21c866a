"""The proxy's yardstick: a bare uvloop relay, which copies bytes and never looks at them.

Run as `python bench/proxy_relay.py CONTROLLER_PORT`. It prints the port of loopback on which it listens.
"""

import asyncio
import socket
import sys
from typing import cast

import uvloop


class End(asyncio.Protocol):
    """One socket. It writes to the other, and is read only while that has room."""

    def __init__(self, other: "End") -> None:
        self.other = other

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        transport.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def data_received(self, data: bytes) -> None:
        self.other.transport.write(data)

    def pause_writing(self) -> None:
        self.other.transport.pause_reading()

    def resume_writing(self) -> None:
        self.other.transport.resume_reading()

    def connection_lost(self, error: Exception | None) -> None:
        self.other.transport.close()


class SwitchEnd(End):
    """Keeps what the switch says until its controller has answered the call."""

    def __init__(self, controller_port: int) -> None:
        super().__init__(End(self))
        self._controller_port = controller_port
        self._early: bytearray | None = bytearray()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self._dialling = asyncio.create_task(self._dial())

    async def _dial(self) -> None:
        loop = asyncio.get_running_loop()
        await loop.create_connection(lambda: self.other, "127.0.0.1", self._controller_port)
        self.other.transport.write(self._early or b"")
        self._early = None

    def data_received(self, data: bytes) -> None:
        if self._early is None:
            self.other.transport.write(data)
        else:
            self._early += data


async def serve(controller_port: int) -> None:
    server = await asyncio.get_running_loop().create_server(
        lambda: SwitchEnd(controller_port), "127.0.0.1", 0, backlog=socket.SOMAXCONN
    )
    print(f"listening on tcp:127.0.0.1:{server.sockets[0].getsockname()[1]},", flush=True)
    await server.serve_forever()


if __name__ == "__main__":
    uvloop.run(serve(int(sys.argv[1])))
