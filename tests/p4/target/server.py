"""One switch's P4Runtime server on loopback, after version 1.4 of the specification."""

import copy
import queue
import threading
from concurrent.futures import ThreadPoolExecutor

import grpc
from finsy.proto import U128, p4i, p4r, p4r_grpc, rpc_code, rpc_status
from google.protobuf import text_format

from tests.p4.target.entities import Entities, Refusal
from tests.p4.target.program import Program

_Code, _Action = grpc.StatusCode, p4r.SetForwardingPipelineConfigRequest


def _json(data):
    """The tutorials send it in a p4.tmp.P4DeviceConfig, after two bytes of `reassign`, a tag and a length."""
    if data.startswith(b"\x08\x01\x1a"):
        data = data[4 + next(at for at, byte in enumerate(data[3:]) if byte < 0x80) :]
    return data.decode()


class Device(p4r_grpc.P4RuntimeServicer):
    """A context manager. `stop` and `start` keep the port and the entries.

    A test may read `writes` (each WriteRequest that arrived), `calls` (method and metadata) and
    `stream_messages`. It may set `before_write` or `after_write` (called with the request and the context),
    `reorder` (from a batch's indexes to the order in which to try them) and `tells_program`.
    """

    def __init__(self, network, name, device_id=0, credentials=None):
        self.network, self.switch, self.device_id = network, network.switches[name], device_id
        self.port, self.credentials = 0, credentials
        self.writes, self.calls, self.stream_messages = [], [], []
        self.before_write = self.after_write = None
        self.reorder, self.tells_program = list, True
        self.config = self.entities = self._saved = None
        self._streams = {}  # outgoing queue: (role, election id)
        self._highest = {}  # role: the highest election id ever seen
        if self.switch.program:
            info = text_format.Parse(self.switch.p4info, p4i.P4Info(), allow_unknown_field=True)
            text = self.switch.program.text.encode()
            self.config = p4r.ForwardingPipelineConfig(p4info=info, p4_device_config=text)
            self.entities = Entities(self.switch, info)
        self.switch.to_cpu = lambda frame: self.notify(packet=p4r.PacketIn(payload=frame))

    def start(self):
        self._server = grpc.server(ThreadPoolExecutor(16), options=[("grpc.max_receive_message_length", -1)])
        p4r_grpc.add_P4RuntimeServicer_to_server(self, self._server)
        address = f"127.0.0.1:{self.port}"
        if self.credentials:
            self.port = self._server.add_secure_port(address, self.credentials)
        else:
            self.port = self._server.add_insecure_port(address)
        self._server.start()
        return self

    def stop(self, *exception):
        self._server.stop(None).wait()

    __enter__, __exit__ = start, stop

    def notify(self, **message):
        """Sends a StreamMessageResponse to each primary."""
        with self.network.lock:
            for outgoing, (role, election) in self._streams.items():
                if election == self._highest.get(role, -1):
                    outgoing.put(p4r.StreamMessageResponse(**message))

    def Capabilities(self, request, context):
        self.calls.append(("Capabilities", dict(context.invocation_metadata())))
        context.send_initial_metadata([("target-name", self.switch.name)])
        context.set_trailing_metadata([("target-bin", b"\x00\xff")])
        return p4r.CapabilitiesResponse(p4runtime_api_version="1.4.0")

    def GetForwardingPipelineConfig(self, request, context):
        self._admit("GetForwardingPipelineConfig", request, context)
        response = p4r.GetForwardingPipelineConfigResponse(config=self.config)
        if self.config:
            if request.response_type in (request.COOKIE_ONLY, request.DEVICE_CONFIG_AND_COOKIE):
                response.config.ClearField("p4info")
            if (
                request.response_type in (request.COOKIE_ONLY, request.P4INFO_AND_COOKIE)
                or not self.tells_program
            ):
                response.config.ClearField("p4_device_config")
        return response

    def SetForwardingPipelineConfig(self, request, context):
        self._admit("SetForwardingPipelineConfig", request, context, primary=True)
        with self.network.lock:
            if request.action == _Action.COMMIT:
                if self._saved is None:
                    context.abort(_Code.NOT_FOUND, "No saved configuration")
                vars(self.switch).update(vars(self._saved), to_cpu=self.switch.to_cpu)
                self.entities, self._saved = Entities(self.switch, self.config.p4info), None
                return p4r.SetForwardingPipelineConfigResponse()
            try:
                program = Program.of(_json(request.config.p4_device_config))
            except (ValueError, KeyError, NotImplementedError):
                context.abort(_Code.INVALID_ARGUMENT, "The device's configuration is not BMv2 JSON")
            if request.action != _Action.VERIFY:
                kept = (
                    list(self.entities.everything()) if request.action == _Action.RECONCILE_AND_COMMIT else []
                )
                # Until it is committed, a saved program takes the reads and writes, and the old one forwards.
                self._saved = copy.copy(self.switch) if request.action == _Action.VERIFY_AND_SAVE else None
                switch = self._saved or self.switch
                switch.install(program)
                self.config, self.entities = request.config, Entities(switch, request.config.p4info)
                for entity in kept:
                    self.entities.write(p4r.Update(type=p4r.Update.INSERT, entity=entity))
        return p4r.SetForwardingPipelineConfigResponse()

    def Read(self, request, context):
        self._admit("Read", request, context, configured=True)
        with self.network.lock:
            try:
                found = [entity for wanted in request.entities for entity in self.entities.read(wanted)]
            except Refusal as refusal:
                context.abort(_Code[rpc_code.Code.Name(refusal.code)], refusal.message)
        for start in range(0, len(found), 1000):
            yield p4r.ReadResponse(entities=found[start : start + 1000])

    def Write(self, request, context):
        self.writes.append(request)
        self._admit("Write", request, context, primary=True, configured=True)
        if self.before_write:
            self.before_write(request, context)
        errors, undo = [p4r.Error() for _ in request.updates], []
        with self.network.lock:
            for index in self.reorder(range(len(errors))):
                try:
                    undo.append(self.entities.write(request.updates[index]))
                except Refusal as refusal:
                    if request.atomicity != request.CONTINUE_ON_ERROR:
                        for step in reversed(undo):
                            step()
                        errors = [p4r.Error(canonical_code=rpc_code.ABORTED) for _ in errors]
                    errors[index] = p4r.Error(
                        canonical_code=refusal.code, message=refusal.message, space="test"
                    )
                    if request.atomicity != request.CONTINUE_ON_ERROR:
                        break
        if self.after_write:
            self.after_write(request, context)
        if any(error.canonical_code for error in errors):
            status = rpc_status.Status(code=rpc_code.UNKNOWN, message="Write failure.")
            for error in errors:
                status.details.add().Pack(error)
            context.set_trailing_metadata([("grpc-status-details-bin", status.SerializeToString())])
            context.abort(_Code.UNKNOWN, status.message)
        return p4r.WriteResponse()

    def StreamChannel(self, requests, context):
        self.calls.append(("StreamChannel", dict(context.invocation_metadata())))
        outgoing = queue.SimpleQueue()
        threading.Thread(target=self._listen, args=(requests, outgoing), daemon=True).start()
        while isinstance(message := outgoing.get(), p4r.StreamMessageResponse):
            yield message
        if message:
            context.abort(*message)

    def _listen(self, requests, outgoing):
        ending = None
        try:
            for request in requests:
                with self.network.lock:
                    self.stream_messages.append(request)
                    if request.HasField("arbitration"):
                        if ending := self._arbitrate(request.arbitration, outgoing):
                            break
                    elif request.HasField("packet"):
                        self._packet_out(request.packet, outgoing)
        except grpc.RpcError:
            pass
        with self.network.lock:
            role, election = self._streams.pop(outgoing, (None, None))
            if election == self._highest.get(role, -1):
                self._advise(role, self._streams)
        outgoing.put(ending)

    def _packet_out(self, packet, outgoing):
        role, election = self._streams.get(outgoing, (None, None))
        if election == self._highest.get(role, -1):
            self.network.send((self.switch.name, self.switch.cpu_port), packet.payload)
        else:
            error = p4r.StreamError(
                canonical_code=rpc_code.PERMISSION_DENIED, packet_out={"packet_out": packet}
            )
            outgoing.put(p4r.StreamMessageResponse(error=error))

    def _arbitrate(self, update, outgoing):
        role = update.role.name
        election = U128.decode(update.election_id) if update.HasField("election_id") else None
        if update.device_id != self.device_id:
            return _Code.NOT_FOUND, "Invalid device id"
        others = [held for stream, held in self._streams.items() if stream is not outgoing]
        if election is not None and (role, election) in others:
            return _Code.INVALID_ARGUMENT, "Election id already exists"
        was_primary = self._streams.get(outgoing) == (role, self._highest.get(role, -1))
        self._streams[outgoing] = role, election
        wins = election is not None and election >= self._highest.get(role, 0)
        if wins:
            self._highest[role] = election
        self._advise(role, self._streams if wins or was_primary else [outgoing])
        return None

    def _advise(self, role, streams):
        highest = self._highest.get(role, -1)
        backup = rpc_code.ALREADY_EXISTS if (role, highest) in self._streams.values() else rpc_code.NOT_FOUND
        for outgoing in streams:
            if self._streams[outgoing][0] == role:
                update = p4r.MasterArbitrationUpdate(
                    device_id=self.device_id, role={"name": role} if role else None
                )
                update.status.code = rpc_code.OK if self._streams[outgoing][1] == highest else backup
                if highest >= 0:
                    update.election_id.CopyFrom(U128.encode(highest))
                outgoing.put(p4r.StreamMessageResponse(arbitration=update))

    def _admit(self, method, request, context, primary=False, configured=False):
        self.calls.append((method, dict(context.invocation_metadata())))
        if request.device_id != self.device_id:
            context.abort(_Code.NOT_FOUND, "Invalid device id")
        if primary:
            claim = request.role, U128.decode(request.election_id)
            with self.network.lock:
                if claim[1] != self._highest.get(claim[0]) or claim not in self._streams.values():
                    context.abort(_Code.PERMISSION_DENIED, "Not primary")
        if configured and self.config is None:
            context.abort(_Code.FAILED_PRECONDITION, "No forwarding pipeline config set for this device")
