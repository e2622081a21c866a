"""The outcome of a call, and the status of each update in it (P4Runtime, "Error Reporting")."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import grpc
from finsy.proto import p4r, rpc_code, rpc_status
from google.protobuf.message import DecodeError

from veriproxy.report.escape import printable

Metadata = tuple[tuple[str, str | bytes], ...]

SPACE = "veriproxy"  # of the errors that the proxy gives
VIOLATION, MALFORMED, UNVERIFIED = 1, 2, 3  # the codes in that space

_DETAILS = "grpc-status-details-bin"
_OF_ONE_HOP = {"user-agent", "content-type", "te", "grpc-timeout", "grpc-encoding", "grpc-accept-encoding"}
# Clients accept 8 KB of status by default, and drop the whole of a longer one.
_EXPLAINED, _LONGEST_MESSAGE = 8, 300


@dataclass(frozen=True, slots=True)
class Reply:
    """A unary call's answer, with the message as it is on the wire."""

    code: Any = grpc.StatusCode.OK
    message: str = ""
    body: bytes = b""
    initial: Metadata = ()
    trailing: Metadata = ()

    @property
    def ok(self) -> bool:
        return bool(self.code == grpc.StatusCode.OK)

    def __str__(self) -> str:
        return f"{self.code.name}: {self.message[:_LONGEST_MESSAGE]}" if self.message else self.code.name


class CallFailed(Exception):
    def __init__(self, reply: Reply) -> None:
        super().__init__(str(reply))
        self.reply = reply


def end_to_end(metadata: Iterable[Any] | None) -> Metadata:
    return tuple((key, value) for key, value in metadata or () if key not in _OF_ONE_HOP)


def reply_of(error: Any) -> Reply:
    """From an AioRpcError."""
    initial, trailing = end_to_end(error.initial_metadata()), end_to_end(error.trailing_metadata())
    return Reply(error.code(), error.details() or "", b"", initial, trailing)


def refusal(canonical: int, code: int, message: str) -> p4r.Error:
    text = printable(message)[:_LONGEST_MESSAGE]
    return p4r.Error(canonical_code=canonical, message=text, space=SPACE, code=code)


def errors_in(reply: Reply, count: int) -> list[p4r.Error] | None:
    """The status of each of `count` updates, or None if the reply doesn't tell them."""
    if reply.ok:
        return [p4r.Error()] * count
    details = dict(reply.trailing).get(_DETAILS)
    if reply.code != grpc.StatusCode.UNKNOWN or not isinstance(details, bytes):
        return None
    try:
        packed = rpc_status.Status.FromString(details).details
        errors = [p4r.Error() for _ in packed]
        whole = all(each.Unpack(error) for each, error in zip(packed, errors, strict=True))
    except DecodeError:
        return None
    return errors if whole and len(errors) == count else None


def batch_reply(errors: Sequence[p4r.Error], last: Reply) -> Reply:
    """One status for each update, in the batch's order. The metadata is that of the device's `last` reply."""
    trailing = tuple(pair for pair in last.trailing if pair[0] != _DETAILS)
    if not any(error.canonical_code for error in errors):
        return Reply(body=last.body, initial=last.initial, trailing=trailing)
    status, own = rpc_status.Status(code=rpc_code.UNKNOWN, message="Write failure."), 0
    for error in errors:
        own += error.space == SPACE
        brief = error.space == SPACE and own > _EXPLAINED
        status.details.add().Pack(refusal(error.canonical_code, error.code, "") if brief else error)
    trailing += ((_DETAILS, status.SerializeToString()),)
    return Reply(grpc.StatusCode.UNKNOWN, status.message, b"", last.initial, trailing)
