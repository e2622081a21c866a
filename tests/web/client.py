"""Asks a proxy's HTTP server, and serves one in this process with no switches."""

import asyncio
import json
import re
import threading
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from http.client import HTTPConnection, HTTPMessage
from types import SimpleNamespace
from urllib.parse import urlencode

import uvloop

from veriproxy.formats.config import Address, Channel, Config
from veriproxy.formats.http import HttpAddress
from veriproxy.proxy.server import Proxy
from veriproxy.verify.verifier import Verifier
from veriproxy.web.site import Site

ANY_PORT = HttpAddress(port=0, named=True)


@dataclass(frozen=True)
class Answer:
    status: int
    headers: HTTPMessage
    body: bytes

    @property
    def error(self):
        return self.status, json.loads(self.body)["error"]


@dataclass(frozen=True)
class Client:
    port: int

    @classmethod
    def of(cls, output):
        """For the proxy that printed this, once it has."""
        found = re.search(r"status page (?:is )?at http://127\.0\.0\.1:(\d+)/", output)
        return found and cls(int(found[1]))

    @property
    def url(self):
        return f"http://127.0.0.1:{self.port}/"

    def ask(self, path, method="GET", **headers):
        with closing(HTTPConnection("127.0.0.1", self.port, timeout=60)) as connection:
            connection.request(method, path, headers=headers)
            response = connection.getresponse()
            return Answer(response.status, response.headers, response.read())

    def get(self, path, **parameters):
        """The JSON under /api/. A trailing underscore is dropped from a parameter's name."""
        answer = self.ask(f"/api/{path}?{urlencode({k.rstrip('_'): v for k, v in parameters.items()})}")
        assert answer.status == 200, answer.body
        return json.loads(answer.body)


@contextmanager
def serving(config=None, http=ANY_PORT):
    """Yields a `client`, the proxy's `notes`, its `network`, and `call`, to run a function on its loop."""
    channel = Channel(listen=Address("127.0.0.1", 0))
    config, notes = replace(config or Config(), channels=(channel,), http=http), []
    verifier = Verifier(config.topology, config.policies, plugins=config.plugins)
    proxy = Proxy(config, verifier, SimpleNamespace(note=notes.append, verdict=lambda verdict: None), [Site])
    loop = uvloop.new_event_loop()
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    try:
        asyncio.run_coroutine_threadsafe(proxy.start(), loop).result()
        client = Client.of("\n".join(notes))
        yield SimpleNamespace(
            client=client, notes=notes, network=proxy.network, call=loop.call_soon_threadsafe
        )
    finally:
        asyncio.run_coroutine_threadsafe(proxy.stop(), loop).result()
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()
    assert not [note for note in notes if "internal error" in note]
