"""One device: the channel to it, and keeping the model of it true."""

import asyncio
from contextlib import suppress
from hashlib import blake2b
from typing import Any

import grpc
from finsy.proto import p4r

from veriproxy.errors import InputError
from veriproxy.p4.program import Program
from veriproxy.p4.runtime.decode import Malformed
from veriproxy.p4.runtime.model import Model
from veriproxy.p4.runtime.pipeline import Pipeline, pipeline_of, replication
from veriproxy.p4.runtime.plan import Route, target
from veriproxy.p4.runtime.replies import CallFailed, Metadata, Reply, end_to_end, reply_of
from veriproxy.p4.runtime.store import Store

SERVICE = "p4.v1.P4Runtime"
LONGEST_MESSAGE = 256 << 20  # bytes; a pipeline or a read can be far over gRPC's 4 MB
NOT_READ = "it hasn't been read yet"

_SLOW = 6  # times the time-out, for what moves a whole pipeline or all its entries
_RETRY, _LONGEST_RETRY = 0.5, 10.0  # seconds to the next reading, after one has failed
_Code, _Action = grpc.StatusCode, p4r.SetForwardingPipelineConfigRequest
# With these a device refuses a whole call. After any other failure it may have done part of it.
UNTOUCHED = (
    _Code.FAILED_PRECONDITION,
    _Code.INVALID_ARGUMENT,
    _Code.NOT_FOUND,
    _Code.PERMISSION_DENIED,
    _Code.UNAUTHENTICATED,
    _Code.UNIMPLEMENTED,
)
_NO_ACCESS = (_Code.UNAUTHENTICATED, _Code.PERMISSION_DENIED)
_NO_PIPELINE = "it has no pipeline"
_OPTIONS = (
    ("grpc.max_receive_message_length", LONGEST_MESSAGE),
    ("grpc.max_metadata_size", 16 << 20),  # a batch's errors are in there
    ("grpc.enable_http_proxy", 0),
    ("grpc.enable_retries", 0),
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 1000),
    ("grpc.client_idle_timeout_ms", 2**31 - 1),  # never, since a new connection means a new reading
)


class Device:
    """Whoever holds `lock` is alone in writing to it or reading it. It is taken before the model's."""

    def __init__(self, route: Route, credentials: object, model: Model, given: Program | None) -> None:
        self.name, self.route, self.model = route.switch, route, model
        self.lock = asyncio.Lock()
        self.pipeline: Pipeline | None = None
        self.store: Store | None = None  # None while the model doesn't vouch for the device
        self.doubt = NOT_READ  # why not
        self.stale = True  # it must be read before the next write
        self.primaries: dict[object, tuple[str, int, int]] = {}  # by stream: the role and the election id
        self.streams = 0
        self.tried = asyncio.Event()  # the first reading has been made, or has failed
        self._given = given
        self._last_set: p4r.ForwardingPipelineConfig | None = None
        self._staged = False  # writes go to a pipeline that is saved and doesn't forward yet
        self._wake = asyncio.Event()
        options: list[tuple[str, object]] = [*_OPTIONS]
        if route.server_name:
            options.append(("grpc.ssl_target_name_override", route.server_name))
        if credentials:
            self.channel = grpc.aio.secure_channel(target(route.address), credentials, options)
        else:
            self.channel = grpc.aio.insecure_channel(target(route.address), options)

    async def call(self, method: str, body: bytes, metadata: Metadata, timeout: float | None) -> Reply:
        call = self.channel.unary_unary(f"/{SERVICE}/{method}")(body, metadata=metadata, timeout=timeout)
        try:
            answer = await call
        except grpc.aio.AioRpcError as error:
            return reply_of(error)
        initial, trailing = await call.initial_metadata(), await call.trailing_metadata()
        return Reply(body=answer, initial=end_to_end(initial), trailing=end_to_end(trailing))

    async def set_pipeline(self, request: Any, body: bytes, metadata: Metadata) -> Reply:
        """It is never refused. What the new pipeline breaks is an alarm."""
        timeout = _SLOW * self.model.config.p4runtime.timeout
        if request.action == _Action.VERIFY:
            return await self.call("SetForwardingPipelineConfig", body, metadata, timeout)
        async with self.lock, self.model.lock:
            reply = await self.call("SetForwardingPipelineConfig", body, metadata, timeout)
            if reply.ok:
                self._staged = request.action == _Action.VERIFY_AND_SAVE
                self._last_set = request.config if request.HasField("config") else self._last_set
            if reply.code not in UNTOUCHED:
                await self.read_again(metadata)
        return reply

    async def read_again(self, metadata: Metadata) -> None:
        """With both locks held, so that no write anywhere is judged without this device."""
        await self._adopt(await self._fetch(metadata), expected=True)

    async def refresh(self, metadata: Metadata) -> None:
        """With the device's lock held. Writes to other devices go on while it is read."""
        expected, found = self.stale, await self._fetch(metadata)
        # A device that wants a password is read when a controller, who has one, writes.
        locked_out = isinstance(found, CallFailed) and found.reply.code in _NO_ACCESS
        if expected or not (locked_out and self.store):
            async with self.model.lock:
                await self._adopt(found, expected)

    def read_soon(self) -> None:
        self._wake.set()

    async def watch_connection(self) -> None:
        """A device may have restarted, or been written to, whenever the connection has been down."""
        while True:
            state = self.channel.get_state(try_to_connect=True)
            if self.stale and state != grpc.ChannelConnectivity.CONNECTING:
                self._wake.set()
            await self.channel.wait_for_state_change(state)
            self.stale |= state == grpc.ChannelConnectivity.READY

    async def keep_reading(self) -> None:
        """At each connection, at the configured interval, and ever less often while it fails."""
        retry = _RETRY
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(self.model.config.audit.tables if self.store else retry):
                    await self._wake.wait()
            self._wake.clear()
            async with self.lock:
                await self.refresh(())
            self.tried.set()
            retry = _RETRY if self.store else min(2 * retry, _LONGEST_RETRY)

    async def _fetch(self, metadata: Metadata) -> tuple[Pipeline, Store] | Exception:
        self.stale = False
        try:
            pipeline = await self._pipeline(metadata)
            answers = await self._read(pipeline.wanted(), metadata)
            try:
                answers += await self._read(replication(), metadata)
            except CallFailed as failure:
                if pipeline.replicates or failure.reply.code not in UNTOUCHED:
                    raise
            digest = blake2b(b"".join(answers)).digest()
            if self.store and (self.store.program, self.store.digest) == (pipeline.program, digest):
                return pipeline, self.store  # which spares most periodic readings their decoding
            entities = (entity for body in answers for entity in p4r.ReadResponse.FromString(body).entities)
            edits = pipeline.decoder.reading(entities)
            return pipeline, await asyncio.to_thread(Store, pipeline.program, edits, digest)
        except (CallFailed, InputError, Malformed) as error:
            return error
        except Exception as error:
            self.model.journal.failure(f"reading {self.name}", error)
            return error

    async def _pipeline(self, metadata: Metadata) -> Pipeline:
        request = p4r.GetForwardingPipelineConfigRequest(device_id=self.route.device_id).SerializeToString()
        reply = await self.call(
            "GetForwardingPipelineConfig", request, metadata, self.model.config.p4runtime.timeout
        )
        if not reply.ok and reply.code != _Code.FAILED_PRECONDITION:  # which is how BMv2 says it has none
            raise CallFailed(reply)
        config = p4r.GetForwardingPipelineConfigResponse.FromString(reply.body).config
        if not config.HasField("p4info"):
            self._staged = False
            raise InputError(_NO_PIPELINE)
        if self._staged:
            raise InputError("its new pipeline is saved, but not committed")
        return await asyncio.to_thread(pipeline_of, config, self._last_set, self._given)

    async def _read(self, wanted: list[p4r.Entity], metadata: Metadata) -> list[bytes]:
        request = p4r.ReadRequest(device_id=self.route.device_id, entities=wanted).SerializeToString()
        timeout = _SLOW * self.model.config.p4runtime.timeout
        call = self.channel.unary_stream(f"/{SERVICE}/Read")(request, metadata=metadata, timeout=timeout)
        try:
            return [body async for body in call]
        except grpc.aio.AioRpcError as error:
            raise CallFailed(reply_of(error)) from None

    async def _adopt(self, found: tuple[Pipeline, Store] | Exception, expected: bool) -> None:
        """`expected` is whether the device may well differ from its model."""
        if isinstance(found, Exception):
            await self._doubt(found)
            return
        (pipeline, store), old, journal = found, self.store, self.model.journal
        same_program = old is not None and old.program.raw == store.program.raw
        if old and same_program and (old is store or old.values == store.values):
            self.pipeline, old.digest = pipeline, store.digest  # its P4Info may have other ids
            return
        if old and not expected:
            count = sum(old.values.get(key) != store.values.get(key) for key in old.values | store.values)
            what = f"{count:,} of its entries" if same_program else "its pipeline"
            journal.warning("audit", f"{self.name}: {what} changed, and not through the proxy")
        assumed = "; it doesn't return its program, so the folder's is assumed" if pipeline.assumed else ""
        journal.note(f"{self.name}: read {len(store.values):,} entries from {self.route.address}{assumed}")
        try:
            await self.model.replace(self.name, store)
        except Exception as error:
            if not isinstance(error, InputError):
                journal.failure(f"modelling {self.name}", error)
            await self._doubt(error)
        else:
            self.pipeline, self.store, self.doubt = pipeline, store, ""

    async def _doubt(self, error: Exception) -> None:
        doubt = detail = str(error)
        if isinstance(error, CallFailed):
            doubt = "it can't be reached" if error.reply.code == _Code.UNAVAILABLE else "it can't be read"
            detail = f"{doubt} as device {self.route.device_id} at {self.route.address} ({detail})"
        elif not isinstance(error, InputError):
            doubt = detail = f"it holds what the model can't take: {error}"
        if self.store:
            self.read_soon()
        self.pipeline = self.store = None
        self.stale |= isinstance(error, CallFailed) or doubt == _NO_PIPELINE
        if doubt != self.doubt:
            self.doubt = doubt
            self.model.journal.warning("device", f"{self.name} is uncertain: {detail}")
            await self.model.replace(self.name, None, doubt)
