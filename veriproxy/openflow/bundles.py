"""One connection's open bundles, in OpenFlow 1.4's form or the ONF extension's for 1.3.

A bundle's messages go to the switch as they come, since it only stores them. It is the commit that is judged.
"""

import struct
from collections.abc import Callable
from dataclasses import dataclass, field

from veriproxy._native import Undecodable
from veriproxy.openflow import frames, messages
from veriproxy.openflow.frames import Type, number_at

MOST_BUNDLES = 1024  # open on one connection
OUT_OF_BUNDLES, TOO_MANY_MESSAGES, MESSAGE_FAILED, _TIMED_OUT = 5, 12, 13, 14  # OFPBFC_*
_BUNDLE_FAILED, _EXPERIMENTER_ERROR, _FIRST_ONF_ERROR = 17, 0xFFFF, 2300
_OVERHEAD = 200  # bytes that keeping a message takes beside its own


@dataclass(frozen=True, slots=True)
class Part:
    """A message that has been added to a bundle, in its wrapper."""

    frame: bytes
    records: bytes
    cause: str  # why it can't be decoded

    @property
    def inner(self) -> bytes:
        return self.frame[_body(self.frame) + 8 :]


@dataclass(eq=False, slots=True)
class Bundle:
    id: int
    parts: dict[int, Part] = field(default_factory=dict)  # those that change forwarding, by their place
    places: dict[int, list[int]] = field(default_factory=dict)  # by xid
    count: int = 0
    size: int = 0
    doubt: str = ""  # why the switch may commit something else than `parts`
    overflowed: bool = False

    @property
    def records(self) -> bytes:
        return b"".join([part.records for part in self.parts.values()])

    @property
    def cause(self) -> str:
        """Why the model can't follow its commit, if it can't."""
        return self.doubt or next((part.cause for part in self.parts.values() if part.cause), "")

    def forget(self, doubt: str) -> None:
        self.parts, self.places, self.size, self.doubt = {}, {}, 0, doubt


class Bundles:
    """It sees the controller's messages in order, each before the switch does."""

    def __init__(self, decode: Callable[[bytes], bytes]) -> None:
        self._decode = decode
        self._open: dict[int, Bundle] = {}
        self._committing: list[Bundle] = []
        self._size = 0  # of the open ones

    def stage(self, frame: bytes, room: int, *, strict: bool) -> bytes | None:
        """Takes any message but a commit. Returns the error to answer it with, in place of sending it.

        Unless it is `strict`, a bundle past a limit goes on unjudged.
        """
        step, adds = frames.bundle_step(frame), is_addition(frame)
        if step in (frames.OPEN_REQUEST, frames.DISCARD_REQUEST):
            self._close(_id_of(frame))  # opening one twice discards it
        if not adds and step != frames.OPEN_REQUEST:
            return None
        if (bundle := self._open.get(_id_of(frame))) is None:
            if len(self._open) >= MOST_BUNDLES:
                return failure(frame, OUT_OF_BUNDLES) if strict else None
            bundle = self._open[_id_of(frame)] = Bundle(_id_of(frame))
        if adds and not bundle.overflowed:
            self._add(bundle, frame)
            if self._size > room:
                self._size -= bundle.size
                bundle.forget(f"it was sent a bundle of over {room:,} bytes")
                bundle.overflowed = True
        return failure(frame, TOO_MANY_MESSAGES) if bundle.overflowed and strict else None

    def commit(self, frame: bytes) -> Bundle:
        """What a commit installs. Errors still correct it until `finish`."""
        bundle = self._close(_id_of(frame))
        bundle = bundle or Bundle(_id_of(frame), doubt="a bundle was committed that wasn't seen to be opened")
        self._committing.append(bundle)
        return bundle

    def finish(self, bundle: Bundle) -> None:
        if bundle in self._committing:
            self._committing.remove(bundle)

    def failed(self, error: bytes) -> None:
        """Takes an error from the switch. A message that it rejects is not in the bundle."""
        request = messages.quoted_request(error)
        if not is_addition(request) and frames.bundle_step(request) is None:
            return
        number = _id_of(request)
        bundle = next((one for one in self._committing if one.id == number), self._open.get(number))
        if bundle is None:
            return
        bundle.doubt = "it rejected a part of a bundle"
        if error[8:].startswith(_reason(request, _TIMED_OUT)):
            if self._open.get(number) is bundle:
                self._close(number)
        elif is_addition(request):
            places = bundle.places.get(frames.xid_of(request), [])
            if (
                at := next((at for at in places if bundle.parts[at].frame.startswith(request)), None)
            ) is not None:
                places.remove(at)
                del bundle.parts[at]

    def _add(self, bundle: Bundle, frame: bytes) -> None:
        start = _body(frame) + 8
        inner, records, cause = frame[start : start + number_at(frame, start + 2, 2)], b"", ""
        if len(inner) < frames.HEADER.size or frames.effect_of(inner) is frames.Effect.NONE:
            return
        try:
            records = self._decode(inner)
        except Undecodable as error:
            cause = f"it was sent a bundle with a change that can't be decoded: {error}"
        if frames.effect_of(inner) is frames.Effect.METER_DELETE:
            cause = "it was sent a bundle that deletes a meter"
        bundle.parts[bundle.count] = Part(frame, records, cause)
        bundle.places.setdefault(frames.xid_of(frame), []).append(bundle.count)
        size = len(frame) + len(records) + _OVERHEAD
        bundle.count, bundle.size, self._size = bundle.count + 1, bundle.size + size, self._size + size

    def _close(self, number: int) -> Bundle | None:
        if bundle := self._open.pop(number, None):
            self._size -= bundle.size
        return bundle


def is_addition(frame: bytes) -> bool:
    kind = frames.type_of(frame)
    return kind is Type.BUNDLE_ADD or (
        kind is Type.EXPERIMENTER and frames.extension_of(frame) == frames.ONF_BUNDLE_ADD
    )


def discard(commit: bytes, xid: int) -> bytes:
    """The request that discards the bundle instead."""
    at = _body(commit)
    body = (
        commit[frames.HEADER.size : at + 4]
        + struct.pack("!H", frames.DISCARD_REQUEST)
        + commit[at + 6 : at + 8]
    )
    return frames.HEADER.pack(commit[0], commit[1], frames.HEADER.size + len(body), xid) + body


def failure(request: bytes, code: int) -> bytes:
    """The BUNDLE_FAILED error, in the request's form."""
    return messages.error(request[0], _reason(request, code), request)


def _reason(request: bytes, code: int) -> bytes:
    if frames.type_of(request) is Type.EXPERIMENTER:
        return struct.pack("!HHI", _EXPERIMENTER_ERROR, _FIRST_ONF_ERROR + code, frames.ONF)
    return struct.pack("!HH", _BUNDLE_FAILED, code)


def _body(frame: bytes) -> int:
    return 16 if frames.type_of(frame) is Type.EXPERIMENTER else 8


def _id_of(frame: bytes) -> int:
    return number_at(frame, _body(frame), 4)
