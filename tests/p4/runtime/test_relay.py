"""All that is not a verdict passes as it is."""

import asyncio
import urllib.request

import finsy
import grpc
import pytest
from finsy.proto import p4r, p4r_grpc, rpc_code
from google.protobuf.unknown_fields import UnknownFieldSet

from tests.p4.runtime.programs import ROUTES
from tests.p4.runtime.rig import BLOCK_LOOPS, MODIFY, frame, route
from tests.support import free_ports, wait_for

UNKNOWN = b"\xa2\x1f\x03new"  # field 500


def extended(message):
    message.MergeFromString(UNKNOWN)
    return message


def test_the_device_arbitrates_and_a_backup_takes_over_when_the_primary_leaves(rig):
    first = rig.start().connect("s1", election=1)
    second = rig.connect("s1", election=2)
    assert first.arbitration.status.code == second.arbitration.status.code == rpc_code.OK
    notice = next(first.stream).arbitration
    assert (notice.status.code, notice.election_id.low) == (rpc_code.ALREADY_EXISTS, 2)
    with pytest.raises(grpc.RpcError, match="Election id already exists"):
        rig.connect("s1", election=2)
    second.stream.cancel()
    assert next(first.stream).arbitration.status.code == rpc_code.NOT_FOUND
    first.claim["election_id"] = {"low": 3}
    first.send(arbitration={"device_id": 0, "election_id": {"low": 3}})
    assert next(first.stream).arbitration.status.code == rpc_code.OK
    assert first.write(route("10.9.0.0/16", 1)) == ["OK"]
    first.outgoing.put(None)
    assert list(first.stream) == []


def test_the_stream_carries_every_kind_of_message_both_ways(rig):
    s1, device = rig.start()["s1"], rig.devices["s1"]
    assert s1.write(route("10.9.0.0/16", 255)) == ["OK"]
    s1.send(packet={"payload": frame("10.9.0.1")})
    assert next(s1.stream).packet.payload[22:] == bytes.fromhex("3f1166cf") + frame("10.9.0.1")[26:]
    for kind, message in {
        "digest": p4r.DigestList(digest_id=1, list_id=2, data=[{"bitstring": b"\0\1"}]),
        "idle_timeout_notification": p4r.IdleTimeoutNotification(table_entry=[{"table_id": ROUTES}]),
        "error": p4r.StreamError(canonical_code=3, message="no"),
        "packet": p4r.PacketIn(payload=b"x", metadata=[{"metadata_id": 1, "value": b"\0\0\1"}]),
    }.items():
        device.notify(**{kind: extended(message)})
        assert getattr(next(s1.stream), kind).SerializeToString() == message.SerializeToString()
    sent = [
        extended(p4r.StreamMessageRequest(digest_ack={"digest_id": 1, "list_id": 2})),
        p4r.StreamMessageRequest(other={"type_url": "example", "value": b"?"}),
    ]
    for message in sent:
        s1.outgoing.put(message)
    wait_for(lambda: device.stream_messages[-2:] == sent, "the messages")


def test_a_stream_ends_when_its_device_goes_away(rig):
    s1 = rig.start()["s1"]
    rig.devices["s1"].stop()
    with pytest.raises(grpc.RpcError) as error:
        next(s1.stream)
    assert error.value.code().name in ("UNAVAILABLE", "CANCELLED")


def test_reads_and_pipelines_are_what_the_device_gives(rig):
    rig.start()
    direct = rig.enter_context(grpc.insecure_channel(f"127.0.0.1:{rig.devices['s2'].port}"))
    stubs = [p4r_grpc.P4RuntimeStub(channel) for channel in (direct, rig.channel())]
    reading = p4r.ReadRequest(device_id=1, entities=[{"table_entry": {}}])
    theirs, ours = (list(stub.Read(reading)) for stub in stubs)
    assert ours == theirs and len(ours[0].entities) == 4
    rig.devices["s2"].config.p4_device_config += b" " * (5 << 20)  # over gRPC's usual limit
    with grpc.insecure_channel(
        f"127.0.0.1:{rig.proxy.addresses['s2'].port}", [("grpc.max_receive_message_length", -1)]
    ) as roomy:
        request = p4r.GetForwardingPipelineConfigRequest(device_id=1)
        assert (
            p4r_grpc.P4RuntimeStub(roomy).GetForwardingPipelineConfig(request).config
            == rig.devices["s2"].config
        )
    with pytest.raises(grpc.RpcError) as error:
        list(stubs[1].Read(p4r.ReadRequest(device_id=1, entities=[{"table_entry": {"table_id": 7}}])))
    assert (error.value.code().name, error.value.details()) == ("NOT_FOUND", "Unknown table")


def test_metadata_and_unknown_fields_are_kept_even_in_a_batch_that_is_cut(rig):
    metadata = (("tenant", "blue"), ("token-bin", b"\0\xff"))
    s3, device = rig.start().connect("s3", metadata=metadata), rig.devices["s3"]
    safe = extended(route("10.9.0.0/16", 2))
    with pytest.raises(grpc.RpcError):
        s3.stub.Write(extended(s3.request(route("10.0.3.3/32", 1, MODIFY), safe)), metadata=metadata)
    [request] = device.writes
    assert [[field.data for field in UnknownFieldSet(each)] for each in (request, *request.updates)] == [
        [b"new"]
    ] * 2
    assert [name for name, given in device.calls if set(metadata) <= given.items()] == [
        "StreamChannel",
        "Write",
    ]
    response, call = s3.stub.Capabilities.with_call(p4r.CapabilitiesRequest(device_id=2))
    assert response.p4runtime_api_version == "1.4.0"
    assert ("target-name", "s3") in call.initial_metadata()
    assert ("target-bin", b"\0\xff") in call.trailing_metadata()


def test_a_call_that_names_no_device_of_ours_or_is_garbled_gets_an_error(rig):
    channel = rig.start().channel()
    stub = p4r_grpc.P4RuntimeStub(channel)
    for code, attempt in (
        ("NOT_FOUND", lambda: stub.Write(p4r.WriteRequest(device_id=9))),
        (
            "NOT_FOUND",
            lambda: next(stub.StreamChannel(iter([p4r.StreamMessageRequest(arbitration={"device_id": 9})]))),
        ),
        (
            "FAILED_PRECONDITION",
            lambda: next(stub.StreamChannel(iter([p4r.StreamMessageRequest(packet={})]))),
        ),
        ("INVALID_ARGUMENT", lambda: channel.unary_unary("/p4.v1.P4Runtime/Write")(b"\xff")),
        ("UNIMPLEMENTED", lambda: channel.unary_unary("/gnmi.gNMI/Set")(b"")),
    ):
        with pytest.raises(grpc.RpcError) as error:
            attempt()
        assert error.value.code().name == code
    assert rig.devices["s1"].writes == []


def test_devices_with_one_id_are_served_at_addresses_of_their_own(rig):
    devices = {}
    for (name, device), port in zip(rig.devices.items(), free_ports(4), strict=True):
        device.device_id = 1
        devices[name] = {"address": f"127.0.0.1:{device.port}", "id": 1, "listen": f"127.0.0.1:{port}"}
    rig.start(devices=devices)
    assert rig["s1"].write(route("10.9.0.0/16", 3)) == ["OK"]
    assert rig["s3"].write(route("10.9.0.0/16", 1)) == ["PERMISSION_DENIED"]


def test_finsy_sets_a_pipeline_writes_reads_and_understands_a_refusal(rig):
    def entry(prefix, port):
        action = finsy.Action("ipv4_forward", dstAddr="08:00:00:00:00:01", port=port)
        return finsy.P4TableEntry("ipv4_lpm", match=finsy.Match(dstAddr=prefix), action=action)

    async def control():
        build = rig.folder / "build"
        (info := rig.scratch / "basic.p4info.txtpb").write_bytes(
            (build / "basic.p4.p4info.txtpb").read_bytes()
        )
        options = finsy.SwitchOptions(p4info=info, p4blob=build / "basic.json", device_id=2, p4force=True)
        async with finsy.Switch("s3", f"127.0.0.1:{rig.proxy.addresses['s3'].port}", options) as s3:
            with pytest.raises(finsy.P4ClientError) as error:
                await s3.insert([entry("10.0.4.4/32", 2), entry("10.0.3.3/32", 1)])
            return error.value.details, [each async for each in s3.read(finsy.P4TableEntry())]

    rig.start()
    details, entries = asyncio.run(control())
    assert {index: (each.canonical_code.name, each.space) for index, each in details.items()} == {
        1: ("PERMISSION_DENIED", "veriproxy")
    }
    assert len(entries) == 1


def test_metrics_count_updates_by_their_verdict(rig):
    [port] = free_ports(1)
    rig.start(f"{BLOCK_LOOPS}\nhttp: 127.0.0.1:{port}")["s3"].write(
        route("10.0.3.3/32", 1, MODIFY), route("11.0.0.0/8", 1)
    )
    fetch = urllib.request.build_opener(urllib.request.ProxyHandler({})).open
    assert {
        'veriproxy_changes_total{switch="s3",verdict="block"} 1.0',
        'veriproxy_changes_total{switch="s3",verdict="pass"} 1.0',
        'veriproxy_refusals_total{invariant="loop"} 1.0',
        'veriproxy_violations{invariant="loop"} 0.0',
        'veriproxy_rules{switch="s3"} 5.0',
        'veriproxy_connections{switch="s3"} 1.0',
        'veriproxy_uncertain_switches{switch="s3"} 0.0',
    } <= set(fetch(f"http://127.0.0.1:{port}/metrics").read().decode().splitlines())
    assert fetch(f"http://127.0.0.1:{port}/healthz").status == 200
