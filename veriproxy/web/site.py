"""Takes the HTTP address as the proxy starts, and brings the server up behind it without delaying that."""

from __future__ import annotations

import asyncio
import importlib
import socket
from typing import TYPE_CHECKING

from veriproxy.formats.http import HttpAddress, read_token
from veriproxy.proxy.server import Proxy
from veriproxy.web.binding import bind
from veriproxy.web.history import History
from veriproxy.web.metrics import Scraper

if TYPE_CHECKING:
    from veriproxy.web.server import Server


class Site:
    """Importing aiohttp takes as long as the rest of the start. Clients wait in the socket's queue for it."""

    def __init__(self, proxy: Proxy) -> None:
        """Raises InputError if the address can't or mustn't be used."""
        self._proxy = proxy
        self._listener: socket.socket | None = None
        self._server: Server | None = None
        self._starting: asyncio.Task[None] | None = None
        self._notice = ""
        if proxy.config.http is not None:
            self._listen(proxy.config.http, read_token(proxy.config.http_token_file))
        self._history = History(proxy.network, proxy.journal.tallies)
        if self._listener:
            proxy.network.observers.append(self._history)
            self._scraper: Scraper = Scraper(proxy)

    def start(self) -> None:
        if self._notice:
            self._proxy.journal.note(self._notice)
        if self._listener:
            self._starting = asyncio.create_task(self._serve(self._listener))

    async def stop(self) -> None:
        if self._starting:
            await self._starting
        if self._server:
            await self._server.stop()
        elif self._listener:
            self._listener.close()

    def _listen(self, address: HttpAddress, token: str | None) -> None:
        bound = bind(address, token)
        if isinstance(bound, str):
            self._notice = f"no status page or metrics: {bound}"
        else:
            self._listener, self._guard = bound.listener, bound.guard
            self._notice = f"status page at http://{bound.address}/" + (", with a token" if token else "")

    async def _serve(self, listener: socket.socket) -> None:
        try:
            for module in ("veriproxy.web.routes", "prometheus_client.core"):
                await asyncio.to_thread(importlib.import_module, module)
            from veriproxy.web.api import Api
            from veriproxy.web.faults import FaultsApi
            from veriproxy.web.routes import routes
            from veriproxy.web.server import Server

            api = Api(self._proxy.network, self._history, lambda: self._proxy.config)
            paths = [*routes(api, FaultsApi(self._proxy.audit, api.access)), self._scraper.route()]
            server = Server(paths, self._guard, self._proxy.journal.failure)
            await server.start(listener)
            self._server = server
        except Exception as error:
            listener.close()
            self._proxy.journal.failure("starting the HTTP server", error)
