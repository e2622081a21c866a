"""Stands in for `ryu.app.wsgi`, which os-ken has dropped. An app's REST classes load, and serve nothing."""

from collections.abc import Callable
from typing import Any


class WSGIApplication:
    def __init__(self, **config: Any) -> None:
        self.registory: dict[str, Any] = {}  # Ryu's spelling
        self.mapper = self.websocketmanager = _Nobody()

    def register(self, controller: type, data: Any = None) -> None:
        self.registory[controller.__name__] = data


class _Nobody:
    def connect(self, *args: Any, **kwargs: Any) -> None:
        pass

    broadcast = connect


class ControllerBase:
    def __init__(self, req: Any, link: Any, data: Any, **config: Any) -> None:
        vars(self).update(config, req=req, link=link, data=data)


class Response:
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        vars(self).update(kwargs)


def route(*args: Any, **kwargs: Any) -> Callable[[Any], Any]:
    return lambda method: method


def rpc_public(method: Any) -> Any:
    return method


websocket = route
Request = WebSocketRPCServer = WebSocketRPCClient = Response
