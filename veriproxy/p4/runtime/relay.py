"""The P4Runtime service at one address. Messages pass as bytes, so fields that we don't know are kept."""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine, Iterable
from contextlib import suppress
from functools import partial
from typing import Any

import grpc
from finsy.proto import p4r, rpc_code
from google.protobuf.message import DecodeError

from veriproxy.p4.runtime.decode import concerns_the_model
from veriproxy.p4.runtime.device import SERVICE, Device
from veriproxy.p4.runtime.replies import CallFailed, Reply, end_to_end, reply_of
from veriproxy.p4.runtime.writes import Write
from veriproxy.proxy.journal import Journal

_Code = grpc.StatusCode


class Relay:
    """A call goes to the device whose id it names. `busy` has the calls that are changing a device."""

    def __init__(self, devices: Iterable[Device], journal: Journal) -> None:
        self.busy: set[asyncio.Task[Reply]] = set()
        self._devices = {device.route.device_id: device for device in devices}
        self._journal = journal

    def handler(self) -> Any:
        unary = {
            "Write": self._write,
            "SetForwardingPipelineConfig": self._set_pipeline,
            "GetForwardingPipelineConfig": self._get_pipeline,
            "Capabilities": self._capabilities,
        }
        methods = {
            name: grpc.unary_unary_rpc_method_handler(self._served(each)) for name, each in unary.items()
        }
        methods["Read"] = grpc.unary_stream_rpc_method_handler(self._served(self._read))
        methods["StreamChannel"] = grpc.stream_stream_rpc_method_handler(self._served(self._stream))
        return grpc.method_handlers_generic_handler(SERVICE, methods)

    def _served(self, method: Callable[[Any, Any], Awaitable[Reply]]) -> Callable[[Any, Any], Awaitable[Any]]:
        streams = method in (self._read, self._stream)

        async def serve(request: Any, context: Any) -> bytes | None:
            try:
                reply = await method(request, context)
            except CallFailed as failure:
                reply = failure.reply
            except DecodeError:
                reply = Reply(_Code.INVALID_ARGUMENT, "veriproxy: the request is not valid protobuf")
            except Exception as error:
                if not context.done():
                    self._journal.failure("relaying a call", error)
                reply = Reply(_Code.INTERNAL, "veriproxy: internal error; the proxy's log has the cause")
            if reply.initial:
                await context.send_initial_metadata(reply.initial)
            context.set_trailing_metadata(reply.trailing)
            if not reply.ok:
                await context.abort(reply.code, reply.message, reply.trailing)
            return None if streams else reply.body

        return serve

    def _device(self, device_id: int) -> Device:
        if device_id not in self._devices:
            known = ", ".join(
                f"{number} ({device.name})" for number, device in list(self._devices.items())[:20]
            )
            cause = f"veriproxy: no device has the id {device_id}; this address serves {known}"
            raise CallFailed(Reply(_Code.NOT_FOUND, cause))
        return self._devices[device_id]

    async def _capabilities(self, body: bytes, context: Any) -> Reply:
        """Before version 1.5 the request names no device."""
        number = p4r.CapabilitiesRequest.FromString(body).device_id
        device = self._device(number) if number else self._devices[min(self._devices)]
        return await _pass_on(device, "Capabilities", body, context)

    async def _get_pipeline(self, body: bytes, context: Any) -> Reply:
        device = self._device(p4r.GetForwardingPipelineConfigRequest.FromString(body).device_id)
        return await _pass_on(device, "GetForwardingPipelineConfig", body, context)

    async def _set_pipeline(self, body: bytes, context: Any) -> Reply:
        request = p4r.SetForwardingPipelineConfigRequest.FromString(body)
        device, metadata = self._device(request.device_id), end_to_end(context.invocation_metadata())
        return await self._to_the_end(device.set_pipeline(request, body, metadata))

    async def _write(self, body: bytes, context: Any) -> Reply:
        request = p4r.WriteRequest.FromString(body)
        device = self._device(request.device_id)
        if not any(map(concerns_the_model, request.updates)):
            return await _pass_on(device, "Write", body, context)
        write = Write(device, request, body, end_to_end(context.invocation_metadata()))
        try:
            return await self._to_the_end(write.run())
        finally:
            write.abandoned = True

    async def _to_the_end(self, work: Coroutine[None, None, Reply]) -> Reply:
        """The model needs the device's answer even if the controller has stopped waiting for it."""
        task = asyncio.create_task(work)
        self.busy.add(task)
        task.add_done_callback(self.busy.discard)
        return await asyncio.shield(task)

    async def _read(self, body: bytes, context: Any) -> Reply:
        device = self._device(p4r.ReadRequest.FromString(body).device_id)
        call = device.channel.unary_stream(f"/{SERVICE}/Read")(body, **_as_received(context))
        return await _relay_answers(call, context, lambda _: None)

    async def _stream(self, requests: Any, context: Any) -> Reply:
        """Each controller's stream has one of its own to the device, which therefore does the arbitration."""
        first = await context.read()
        if first is grpc.aio.EOF:
            return Reply()
        request = p4r.StreamMessageRequest.FromString(first)
        if not request.HasField("arbitration"):
            return Reply(
                _Code.FAILED_PRECONDITION, "veriproxy: a stream starts with a MasterArbitrationUpdate"
            )
        device = self._device(request.arbitration.device_id)
        call = device.channel.stream_stream(f"/{SERVICE}/StreamChannel")(**_as_received(context))
        sending = asyncio.create_task(_relay_requests(first, context, call))
        device.streams += 1
        try:
            return await _relay_answers(call, context, partial(_note_primary, device, sending))
        finally:
            sending.cancel()
            device.streams -= 1
            device.primaries.pop(sending, None)


def _as_received(context: Any) -> dict[str, Any]:
    return {"metadata": end_to_end(context.invocation_metadata()), "timeout": context.time_remaining()}


async def _pass_on(device: Device, method: str, body: bytes, context: Any) -> Reply:
    return await device.call(method, body, **_as_received(context))


async def _relay_requests(message: Any, context: Any, call: Any) -> None:
    # How the call ended is for the other direction to tell.
    with suppress(grpc.aio.AioRpcError, grpc.aio.BaseError, asyncio.InvalidStateError):
        while message is not grpc.aio.EOF:
            await call.write(message)
            message = await context.read()
        await call.done_writing()


async def _relay_answers(call: Any, context: Any, observe: Callable[[bytes], None]) -> Reply:
    """One message at a time, so that a slow controller slows the device and fills no memory."""
    try:
        if initial := end_to_end(await call.initial_metadata()):
            await context.send_initial_metadata(initial)
        while (message := await call.read()) is not grpc.aio.EOF:
            observe(message)
            await context.write(message)
        return Reply(trailing=end_to_end(await call.trailing_metadata()))
    except grpc.aio.AioRpcError as error:
        reply = reply_of(error)
        return Reply(reply.code, reply.message, trailing=reply.trailing)
    finally:
        call.cancel()


def _note_primary(device: Device, stream: object, message: bytes) -> None:
    with suppress(DecodeError):
        response = p4r.StreamMessageResponse.FromString(message)
        if response.HasField("arbitration"):
            update = response.arbitration
            device.primaries.pop(stream, None)
            if update.status.code == rpc_code.OK:
                device.primaries[stream] = update.role.name, update.election_id.high, update.election_id.low
