"""The server: its address, its token, and what clients and a busy model can't do to it."""

import socket
import threading
from contextlib import ExitStack

import pytest

from tests.support import wait_for
from tests.web.client import serving
from veriproxy.errors import InputError
from veriproxy.formats.http import TOKEN_VARIABLE, HttpAddress
from veriproxy.web import access, api, server


@pytest.fixture(autouse=True)
def no_token(monkeypatch):
    monkeypatch.delenv(TOKEN_VARIABLE, raising=False)


def test_a_taken_address_is_an_error_only_if_the_user_named_it():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with serving(http=HttpAddress(port=port)) as proxy:
            assert f"no status page or metrics: can't use 127.0.0.1:{port}" in "\n".join(proxy.notes)
            assert "listening on tcp:" in "\n".join(proxy.notes)
        cause = f"can't serve HTTP on 127.0.0.1:{port}: Address already in use"
        with pytest.raises(InputError, match=cause), serving(http=HttpAddress(port=port, named=True)):
            pass


def test_without_a_token_it_will_not_listen_beyond_loopback():
    with pytest.raises(InputError, match="needs a token"), serving(http=HttpAddress("0.0.0.0", 0, True)):
        pass


def test_every_path_needs_the_token_and_nothing_repeats_it(monkeypatch, caplog):
    monkeypatch.setenv(TOKEN_VARIABLE, "s3cret")
    with serving() as proxy:
        for path in ("/", "/healthz", "/api/status", "/static/main.js"):
            refused = proxy.client.ask(path, Authorization="Bearer guess")
            assert (refused.status, refused.headers["WWW-Authenticate"][:5]) == (401, "Basic")
            assert proxy.client.ask(path, Authorization="Bearer s3cret").status == 200
        with socket.create_connection(("127.0.0.1", proxy.client.port)) as client:
            client.sendall(b"GET / HTTP/1.1\r\nAuthorization Bearer s3cret\r\n\r\n")
            assert b" 400 " in client.recv(100)
    assert "s3cret" not in "".join(proxy.notes) + caplog.text


def test_health_is_answered_while_a_check_hangs_and_the_rest_give_up(monkeypatch):
    release = threading.Event()
    with serving() as proxy, ExitStack() as end:
        end.callback(release.set)
        proxy.call(proxy.network.desk.submit, release.wait)
        with monkeypatch.context() as hasty:
            hasty.setattr(access, "PATIENCE", 0.05)
            hasty.setattr(api, "STALLED", 3600)
            for path in ("status", "violations", "rules?switch=s1", "snapshot"):
                status, cause = proxy.client.ask(f"/api/{path}").error
                assert status == 503 and "the model has been busy" in cause
            assert proxy.client.ask("/healthz").status == proxy.client.ask("/").status == 200
            hasty.setattr(api, "STALLED", 0)
            assert proxy.client.ask("/healthz").error[1].startswith("one check has been running for")
        release.set()
        assert proxy.client.get("status")["rules"] == 0


def test_stalled_clients_hold_up_neither_the_model_nor_other_clients(monkeypatch):
    monkeypatch.setattr(server, "MOST_CLIENTS", 4)
    with serving() as proxy, ExitStack() as end:
        assert proxy.client.ask("/healthz").status == 200
        clients = [socket.create_connection(("127.0.0.1", proxy.client.port), 60) for _ in range(8)]
        for client in clients:
            end.enter_context(client)
        clients[-1].sendall(b"GET /static/map.js HTTP/1.1\r\nHost: localhost\r\n\r\n" * 600)  # and reads none
        clients[-2].sendall(b"GET /api/status HTTP/1.1\r\nHo")
        assert clients[0].recv(1) == b""  # displaced
        proxy.call(proxy.network.force, *proxy.network.verifier._read(["s1 add actions=drop"]))
        assert wait_for(lambda: proxy.client.get("status")["rules"] == 1)
