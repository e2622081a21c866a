"""One Write: judges its updates, sends on those that pass, and takes in what the device accepts."""

import asyncio
import time
from collections import deque
from collections.abc import Iterable
from itertools import combinations

import grpc
from finsy.proto import p4r, rpc_code

from veriproxy.p4.entries import EntryError, UpdateKind
from veriproxy.p4.runtime.decode import Malformed
from veriproxy.p4.runtime.device import UNTOUCHED, Device
from veriproxy.p4.runtime.replies import (
    MALFORMED,
    UNVERIFIED,
    VIOLATION,
    CallFailed,
    Metadata,
    Reply,
    batch_reply,
    errors_in,
    refusal,
)
from veriproxy.p4.runtime.store import Edit, Key, Store
from veriproxy.p4.runtime.waves import waves
from veriproxy.verify.verdict import Verdict

MOST_ORDERED = 6  # entities of a ROLLBACK_ON_ERROR batch, for which every intermediate state is judged
_SECONDS_AN_UPDATE = 0.001  # that a device gets beyond the time-out
_UNEXPECTED = {
    UpdateKind.INSERT: rpc_code.ALREADY_EXISTS,
    UpdateKind.MODIFY: rpc_code.NOT_FOUND,
    UpdateKind.DELETE: rpc_code.NOT_FOUND,
}

_Objection = Verdict | p4r.Error


class Write:
    """Updates go by their index in the batch. One is pending until it has a status."""

    def __init__(self, device: Device, request: p4r.WriteRequest, body: bytes, metadata: Metadata) -> None:
        self.abandoned = False  # the controller no longer waits, so nothing more is sent
        self._device, self._model = device, device.model
        self._request, self._body, self._metadata = request, body, metadata
        self._updates = list(request.updates)
        self._atomic = request.atomicity != request.CONTINUE_ON_ERROR
        self._statuses: dict[int, p4r.Error] = {}
        self._objections: dict[int, _Objection] = {}  # the latest, to those that are pending
        self._edits: list[Edit | None] = []
        self._malformed: dict[int, p4r.Error] = {}
        self._latest: dict[Key, int] = {}  # the last accepted update of each entity
        self._last = Reply()
        self._whole = False  # whether the batch has gone out as it came

    async def run(self) -> Reply:
        device, model = self._device, self._model
        deadline = time.monotonic() + model.config.hold_timeout
        try:
            while True:
                async with device.lock:
                    await self._admit()
                    async with model.lock:
                        await self._attempt()
                        revision = model.revision
                held = [self._objections.get(index) for index in self._pending()]
                left = deadline - time.monotonic()
                if left <= 0 or not any(isinstance(each, Verdict) and each.held for each in held):
                    break
                await model.wait_for_change(revision, left)
        except CallFailed as failure:
            if not self._statuses:
                return failure.reply
            error = p4r.Error(canonical_code=failure.reply.code.value[0], message=failure.reply.message[:100])
            self._statuses.update(dict.fromkeys(self._pending(), error))
        if self._whole:
            return self._last
        await self._refuse_the_rest()
        return batch_reply([self._statuses[index] for index in range(len(self._updates))], self._last)

    def _pending(self) -> list[int]:
        return [index for index in range(len(self._updates)) if index not in self._statuses]

    async def _admit(self) -> None:
        """A controller that isn't primary gets the device's answer to that, before any verdict.

        Where the relayed arbitration doesn't settle it, the device is asked with a batch of no updates.
        """
        device, request = self._device, self._request
        claim = (request.role, request.election_id.high, request.election_id.low)
        if self._model.guards and not (device.store and claim in device.primaries.values()):
            await self._call([])
            if not self._last.ok and self._last.code != grpc.StatusCode.INVALID_ARGUMENT:
                raise CallFailed(self._last)
        if device.stale:
            await device.refresh(self._metadata)

    async def _attempt(self) -> None:
        """Decides all that is pending, but for what is objected to."""
        pending = self._pending()
        self._decode(pending)
        if self._model.guards and self._device.store and not self._atomic:
            self._statuses.update(self._malformed)
            await self._one_wave_at_a_time()
            if self._device.store or not (pending := self._pending()):
                return
        if not self._model.guards:
            self._objections = {}
        elif not self._device.store:
            self._objections = self._doubts(pending, self._device.doubt)
        else:
            self._objections = {**self._malformed} or await self._objections_to_all(
                self._device.store, pending
            )
        if not self._objections:
            await self._send(pending)

    def _decode(self, pending: Iterable[int]) -> None:
        """Again after each wait, in which the pipeline may have been replaced."""
        self._edits, self._malformed = [None] * len(self._updates), {}
        if pipeline := self._device.pipeline:
            for index in pending:
                try:
                    self._edits[index] = pipeline.decoder.update(self._updates[index])
                except Malformed as error:
                    self._malformed[index] = refusal(error.code, MALFORMED, str(error))
                    if error.code == rpc_code.NOT_FOUND:  # its pipeline may have been set past the proxy
                        self._device.read_soon()

    def _doubts(self, indexes: list[int], cause: str) -> dict[int, _Objection]:
        """Says that a write goes unverified. That is an objection only if the operator has asked for it."""
        why = f"{self._device.name}: a write can't be fully verified, as {cause}"
        self._model.journal.warning("unverified", why)
        refused = indexes if self._model.refuses_unverified else []
        return dict.fromkeys(refused, refusal(rpc_code.FAILED_PRECONDITION, UNVERIFIED, why))

    def _waves(self, store: Store, indexes: Iterable[int]) -> list[list[int]]:
        return list(waves(indexes, self._edits, store.program, self._model.steady))

    async def _one_wave_at_a_time(self) -> None:
        """A later update may make an earlier one safe, so those objected to are tried while any passes."""
        before = -1
        while (store := self._device.store) and before != len(self._statuses):
            before, waiting = len(self._statuses), deque(self._waves(store, self._to_try()))
            while waiting and self._device.store is store:
                wave = [index for index in waiting.popleft() if index not in self._statuses]
                await self._send(await self._passing(store, wave))
                for index in wave:
                    if index not in self._statuses and self._device.store is store:
                        await self._replace(store, index)
            if self._device.store is not store:  # it has been read again
                self._decode(self._pending())
                self._statuses.update(self._malformed)
                before = -1

    def _to_try(self) -> list[int]:
        """An update that has been objected to is not let overturn a later one of the same entity."""
        return [
            index
            for index in self._pending()
            if not (index in self._objections and (edit := self._edits[index]))
            or self._latest.get(edit.key, -1) < index
        ]

    async def _passing(self, store: Store, wave: list[int]) -> list[int]:
        """The updates of a wave are independent, so halving it finds those at fault."""
        objection = await self._objection(store, wave)
        if objection is None:
            return wave
        if len(wave) == 1:
            self._objections[wave[0]] = objection
            return []
        half = len(wave) // 2
        return await self._passing(store, wave[:half]) + await self._passing(store, wave[half:])

    async def _replace(self, store: Store, index: int) -> None:
        """A delete that is objected to is judged together with the insert that takes its place."""
        edit = self._edits[index]
        if not edit or edit.kind is not UpdateKind.DELETE:
            return
        for later in range(index + 1, len(self._edits)):
            if (other := self._edits[later]) and other.key == edit.key and later not in self._statuses:
                if other.kind is UpdateKind.INSERT and not await self._objection(store, [index, later]):
                    await self._send([index])
                    if self._device.store is store and not await self._objection(store, [later]):
                        await self._send([later])
                return

    async def _objection(self, store: Store, indexes: Iterable[int]) -> _Objection | None:
        """An insert of what exists is judged as if it might succeed, since the model may be behind."""
        edits = [edit for index in indexes if (edit := self._edits[index])]
        try:
            verdict = await self._model.what_if(self._device.name, store.updates(edits))
        except EntryError as error:
            return refusal(rpc_code.Code.Value(error.code), MALFORMED, error.cause)
        if not verdict.blocked:
            return None
        if len(edits) == 1 and not store.expects(edits[0]):
            if edits[0].kind is UpdateKind.INSERT:
                return refusal(rpc_code.ALREADY_EXISTS, MALFORMED, "the entity exists")
            return refusal(rpc_code.NOT_FOUND, MALFORMED, "there is no such entity")
        return verdict

    async def _objections_to_all(self, store: Store, batch: list[int]) -> dict[int, _Objection]:
        """For a batch that is all or nothing. The objection is laid to one update that brings it about."""
        entities: dict[Key, list[int]] = {}
        if self._request.atomicity != self._request.DATAPLANE_ATOMIC and len(self._waves(store, batch)) > 1:
            for index in batch:
                if edit := self._edits[index]:
                    entities.setdefault(edit.key, []).append(index)
        sizes = range(1, len(entities) if len(entities) <= MOST_ORDERED else 0)
        chosen = (keys for size in sizes for keys in combinations(entities, size))
        for part in (batch, *(sorted(index for key in keys for index in entities[key]) for keys in chosen)):
            if objection := await self._objection(store, part):
                return {await self._culprit(store, part): objection}
        if len(entities) > MOST_ORDERED:
            return self._doubts(batch, "a batch that is rolled back on error has too many states on its way")
        return {}

    async def _culprit(self, store: Store, part: list[int]) -> int:
        safe, unsafe = 0, len(part)
        while unsafe - safe > 1:
            middle = (safe + unsafe) // 2
            safe, unsafe = (safe, middle) if await self._objection(store, part[:middle]) else (middle, unsafe)
        return part[unsafe - 1]

    async def _call(self, indexes: list[int]) -> None:
        if self.abandoned:
            raise CallFailed(Reply(grpc.StatusCode.CANCELLED))
        body = self._body
        if len(indexes) < len(self._updates):
            self._request.ClearField("updates")  # the rest stays, with any fields that we don't know
            self._request.updates.extend(self._updates[index] for index in indexes)
            body = self._request.SerializeToString()
        timeout = self._model.config.p4runtime.timeout + _SECONDS_AN_UPDATE * len(indexes)
        self._last = await self._device.call("Write", body, self._metadata, timeout)

    async def _send(self, indexes: list[int]) -> None:
        if not indexes:
            return
        device = self._device
        await self._call(indexes)
        self._whole = len(indexes) == len(self._updates)
        errors = errors_in(self._last, len(indexes))
        if errors is None:
            if self._last.code not in UNTOUCHED:
                device.model.journal.warning("device", f"{device.name}: a write ended with {self._last}")
                await device.read_again(self._metadata)
                # It may still be at work on the write.
                asyncio.get_running_loop().call_later(self._model.config.p4runtime.timeout, device.read_soon)
            raise CallFailed(self._last)
        self._statuses.update(zip(indexes, errors, strict=True))
        accepted = [index for index in indexes if not self._statuses[index].canonical_code]
        alarmed = await self._take(device.store, indexes, accepted) if device.store else False
        self._model.changes[device.name, "alarm" if alarmed else "pass"] += len(accepted)

    async def _take(self, store: Store, sent: list[int], accepted: list[int]) -> bool:
        """Brings the model up to the device's answer. Returns whether that raised an alarm."""
        for index in sent:
            edit, code = self._edits[index], self._statuses[index].canonical_code
            if edit and code == _UNEXPECTED[edit.kind] and store.expects(edit):
                self._device.read_soon()  # it has been written to past the proxy
        edits = [edit for index in accepted if (edit := self._edits[index])]
        self._latest.update((edit.key, index) for index in accepted if (edit := self._edits[index]))
        in_part = self._atomic and 0 < len(accepted) < len(sent)
        if store.explains(edits) and not in_part and self._malformed.keys().isdisjoint(accepted):
            try:
                verdict = await self._model.apply(self._device.name, store.updates(edits))
            except EntryError:
                pass
            except Exception as error:
                self._model.journal.failure(f"verifying a write to {self._device.name}", error)
            else:
                store.commit(edits)
                return bool(verdict.violations)
        await self._device.read_again(self._metadata)
        return False

    async def _refuse_the_rest(self) -> None:
        for index in self._pending():
            objection = self._objections.get(index, p4r.Error(canonical_code=rpc_code.ABORTED))
            if isinstance(objection, Verdict):
                await self._model.refuse(objection)
                self._model.changes[self._device.name, "block"] += 1
                why = "; ".join(f"{each.invariant}: {each.message}" for each in objection.violations)
                objection = refusal(rpc_code.PERMISSION_DENIED, VIOLATION, f"blocked by {why}")
            self._statuses[index] = objection
