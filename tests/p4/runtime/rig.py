"""The proxy in a thread, between the test target's devices and controllers that speak raw P4Runtime."""

import asyncio
import io
import ipaddress
import json
import queue
import threading
from contextlib import ExitStack

import grpc
from finsy.proto import p4r, p4r_grpc, rpc_code, rpc_status

from tests.p4.runtime.programs import FORWARD, ROUTES
from tests.p4.target import Network
from tests.p4.target.server import Device
from veriproxy.p4.runtime.proxy import Proxy
from veriproxy.p4.tutorial import read_network
from veriproxy.proxy.journal import Journal
from veriproxy.report.events import Reporter

INSERT, MODIFY, DELETE = p4r.Update.INSERT, p4r.Update.MODIFY, p4r.Update.DELETE
BLOCK_LOOPS = "invariants: [{check: loop, action: block}]"


def call(action, *values):
    params = [
        {"param_id": n, "value": value.to_bytes(6).lstrip(b"\0") or b"\0"}
        for n, value in enumerate(values, 1)
    ]
    return {"action_id": action, "params": params}


def route(prefix, to=None, kind=INSERT):
    """`to` is a port, or a TableAction. A `prefix` of None is the default entry."""
    entry = p4r.TableEntry(
        table_id=ROUTES, action={"action": call(FORWARD, 1, to)} if isinstance(to, int) else to
    )
    if prefix is None:
        entry.is_default_action = True
    else:
        network = ipaddress.ip_network(prefix)
        entry.match.add(
            field_id=1, lpm={"value": network.network_address.packed, "prefix_len": network.prefixlen}
        )
    return p4r.Update(type=kind, entity={"table_entry": entry})


def frame(destination, source="10.0.1.1", protocol=17):
    addresses = ipaddress.ip_address(source).packed + ipaddress.ip_address(destination).packed
    return bytes(12) + bytes.fromhex(f"0800 45000014 00000000 40{protocol:02x}0000") + addresses


def statuses(error):
    """The p4.Error of each update."""
    assert error.code() == grpc.StatusCode.UNKNOWN, error
    status = rpc_status.Status.FromString(dict(error.trailing_metadata())["grpc-status-details-bin"])
    assert (status.code, status.message) == (rpc_code.UNKNOWN, error.details())
    assert all(each.Is(p4r.Error.DESCRIPTOR) for each in status.details)
    return [p4r.Error.FromString(each.value) for each in status.details]


class Controller:
    def __init__(self, channel, device_id, election=1, role="", metadata=()):
        self.stub, self.metadata = p4r_grpc.P4RuntimeStub(channel), metadata
        self.channel, self.device_id = channel, device_id
        self.claim = {"device_id": device_id, "election_id": {"low": election}, "role": role}
        self.outgoing = queue.SimpleQueue()
        self.stream = self.stub.StreamChannel(iter(self.outgoing.get, None), metadata=metadata, timeout=120)
        self.send(arbitration=self.claim | {"role": {"name": role} if role else None})
        self.arbitration = next(self.stream).arbitration

    def send(self, **message):
        self.outgoing.put(p4r.StreamMessageRequest(**message))

    def request(self, *updates, **more):
        return p4r.WriteRequest(updates=updates, **self.claim, **more)

    def write(self, *updates, **more):
        """The name of each update's code. `errors` then has their statuses."""
        try:
            self.stub.Write(self.request(*updates, **more), metadata=self.metadata, timeout=60)
            self.errors = [p4r.Error()] * len(updates)
        except grpc.RpcError as error:
            if error.code() != grpc.StatusCode.UNKNOWN:
                raise
            self.errors = statuses(error)
        return [rpc_code.Code.Name(error.canonical_code) for error in self.errors]

    def set_pipeline(self, config, action="VERIFY_AND_COMMIT"):
        request = p4r.SetForwardingPipelineConfigRequest(action=action, config=config, **self.claim)
        self.stub.SetForwardingPipelineConfig(request, timeout=60)


class Rig(ExitStack):
    """The devices run from the start, and the proxy after `start`. Device ids are from 0."""

    def __init__(self, folder, scratch):
        super().__init__()
        self.folder, self.scratch = folder, scratch
        self.target = Network.load(folder)
        self.devices = {name: Device(self.target, name, n) for n, name in enumerate(self.target.switches)}
        for device in self.devices.values():
            self.enter_context(device)
        self.terminal = io.StringIO()
        self._primaries = {}

    def configure(self, text=BLOCK_LOOPS, **p4runtime):
        devices = {name: f"tcp:127.0.0.1:{device.port}" for name, device in self.devices.items()}
        section = json.dumps({"listen": "tcp:127.0.0.1:0", "devices": devices} | p4runtime)
        http = "" if "http:" in text else "http: off\n"
        path = self.scratch / "veriproxy.yaml"
        path.write_text(f"p4runtime: {section}\nevents: events.jsonl\n{http}{text}\n")
        return path

    def start(self, text=BLOCK_LOOPS, **p4runtime):
        network = read_network(self.folder, self.configure(text, **p4runtime), entries=False)
        reporter = Reporter(network.config.events, self.terminal)
        self.callback(self._check_for_internal_errors)
        self.callback(reporter.close)
        self.proxy = Proxy(network, Journal(reporter))
        self._loop = asyncio.new_event_loop()
        thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        thread.start()
        self.callback(thread.join)
        self.callback(self._loop.call_soon_threadsafe, self._loop.stop)
        self.run(self.proxy.__aenter__())
        self.callback(lambda: self.run(self.proxy.__aexit__()))
        return self

    def _check_for_internal_errors(self):
        assert "internal error" not in self.terminal.getvalue()

    def run(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(60)

    def channel(self, switch="s1"):
        return self.enter_context(grpc.insecure_channel(f"127.0.0.1:{self.proxy.addresses[switch].port}"))

    def connect(self, switch, channel=None, **how):
        controller = Controller(channel or self.channel(switch), self.devices[switch].device_id, **how)
        self.callback(controller.outgoing.put, None)
        return controller

    def __getitem__(self, switch):
        """Its primary controller."""
        if switch not in self._primaries:
            self._primaries[switch] = self.connect(switch)
        return self._primaries[switch]

    def knows(self, switch):
        [device] = [each for each in self.proxy.devices if each.name == switch]
        return device.store is not None

    def events(self, kind, **wanted):
        lines = (self.scratch / "events.jsonl").read_text().splitlines(keepends=True)
        events = [json.loads(line) for line in lines if line.endswith("\n")]
        return [event for event in events if event["event"] == kind and wanted.items() <= event.items()]

    def received(self, switch):
        """The updates that have reached a device."""
        return [update for request in self.devices[switch].writes for update in request.updates]

    def behind_its_back(self, switch, update):
        with self.target.lock:
            self.devices[switch].entities.write(update)

    def loops(self, destination, **header):
        """By the target, from any switch."""
        sent = frame(destination, **header)
        return any(each.looping for name in self.devices for each in self.target.send((name, 1), sent, 12))
