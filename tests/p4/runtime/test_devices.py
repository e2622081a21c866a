"""The model follows the devices: their entries, their pipelines, and their coming and going."""

import threading

import grpc
import pytest
from finsy.proto import p4r

from tests.p4.runtime import programs
from tests.p4.runtime.rig import BLOCK_LOOPS, route
from tests.support import wait_for

NET, DENIED = "10.9.0.0/16", "PERMISSION_DENIED"
STRICT = "invariants: [{check: loop, action: block, block_uncertain: true}]"


def warnings(rig, kind):
    return [event["message"] for event in rig.events("warning") if event["kind"] == kind]


def test_a_loop_that_the_devices_already_have_is_reported_and_blocks_nothing_else(rig):
    rig.behind_its_back("s1", route(NET, 3))
    rig.behind_its_back("s3", route(NET, 1))
    rig.start()
    [event] = rig.events("violation")
    assert (event["action"], event["certain"]) == ("alarm", True)
    assert rig["s1"].write(route("10.8.0.0/16", 3)) == ["OK"]


def test_a_device_is_uncertain_while_it_is_away_and_is_read_on_its_return(rig):
    rig.devices["s3"].stop()
    rig.start()
    assert "s3 is uncertain: it can't be reached as device 2 at tcp:127.0.0.1:" in warnings(rig, "device")[0]
    assert rig.events("violation", certain=False)
    for prefix in (NET, "10.8.0.0/16"):
        rig.behind_its_back("s3", route(prefix, 1))
        rig.devices["s3"].start()
        wait_for(lambda: rig.knows("s3"), "a reading")
        assert rig["s1"].write(route(prefix, 3)) == [DENIED]
        rig.devices["s3"].stop()
        wait_for(lambda: not rig.knows("s3"), "the loss to be noticed")
    assert warnings(rig, "audit") == []


def test_with_block_uncertain_no_packet_is_let_towards_a_device_that_is_not_read(rig):
    policy = "{check: isolation, from: h1, to: h3, match: 'ip,nw_dst=10.8.0.0/15', action: block"
    rig.start(
        f"invariants: [{policy}, block_uncertain: true}}]",
        devices={name: f"127.0.0.1:{rig.devices[name].port}" for name in ("s1", "s2", "s4")},
    )
    assert "no device is configured for s3" in rig.terminal.getvalue()
    assert rig["s1"].write(route(NET, 3), route("10.8.0.0/16", 1)) == [DENIED, "OK"]


def test_a_write_with_an_unknown_outcome_is_followed_by_a_reading(rig):
    s3 = rig.start()["s3"]
    rig.devices["s3"].after_write = lambda _, context: context.abort(grpc.StatusCode.INTERNAL, "Lost track")
    with pytest.raises(grpc.RpcError) as error:
        s3.write(route(NET, 1))
    assert (error.value.code().name, error.value.details()) == ("INTERNAL", "Lost track")
    assert rig["s1"].write(route(NET, 3)) == [DENIED]


def test_a_failure_after_part_of_a_batch_is_told_for_each_update(rig):
    s1, device = rig.start()["s1"], rig.devices["s1"]
    device.before_write = lambda _, call: (
        len(device.writes) > 1 and call.abort(grpc.StatusCode.UNAVAILABLE, "")
    )
    batch = [route("10.9.1.0/24", 1), route(NET, 1), route("10.8.0.0/15", 1)]
    assert s1.write(*batch) == ["OK", "UNAVAILABLE", "UNAVAILABLE"]


def test_a_device_that_does_not_answer_keeps_the_others_waiting_only_until_the_time_out(rig):
    s3, end = rig.start(timeout=0.5)["s3"], threading.Event()
    rig.callback(end.set)
    rig.devices["s3"].after_write = lambda *_: end.wait(60)
    with pytest.raises(grpc.RpcError) as error:
        s3.write(route(NET, 1))
    assert error.value.code().name == "DEADLINE_EXCEEDED"
    wait_for(lambda: rig.knows("s3"), "a reading")
    assert rig["s1"].write(route(NET, 3)) == [DENIED]


def test_an_entry_written_past_the_proxy_is_found_by_the_next_reading(rig):
    rig.start(f"{BLOCK_LOOPS}\naudit.tables: 0.1")
    assert rig["s1"].write(route(NET, 3)) == ["OK"]
    rig.behind_its_back("s3", route(NET, 1))
    wait_for(lambda: rig.events("violation", action="alarm", certain=True), "the alarm")
    assert warnings(rig, "audit") == ["s3: 1 of its entries changed, and not through the proxy"]


def test_an_answer_that_the_model_does_not_expect_brings_on_a_reading(rig):
    rig.start()
    rig.behind_its_back("s3", route(NET, 1))
    assert rig["s3"].write(route(NET, 2)) == ["ALREADY_EXISTS"]
    wait_for(lambda: warnings(rig, "audit"), "a reading")
    assert rig["s1"].write(route(NET, 3)) == [DENIED]


def test_a_device_with_no_pipeline_is_verified_once_the_tutorials_controller_sets_one(rig):
    config, rig.devices["s3"].config = rig.devices["s3"].config, None
    s3 = rig.start()["s3"]
    assert warnings(rig, "device") == ["s3 is uncertain: it has no pipeline"]
    with pytest.raises(grpc.RpcError) as error:
        s3.write(route(NET, 1))
    assert error.value.code().name == "FAILED_PRECONDITION"
    # A p4.tmp.P4DeviceConfig with `reassign`. A PacketMetadata's value is field 2, and this one is 3.
    field = p4r.PacketMetadata(value=config.p4_device_config).SerializeToString()
    config.p4_device_config = b"\x08\x01\x1a" + field[1:]
    s3.set_pipeline(config)
    assert s3.write(route("10.0.3.3/32", 1), route("10.0.3.3/32", 2)) == [DENIED, "OK"]


def test_a_new_pipeline_clears_the_entries_and_one_that_is_rejected_or_only_verified_does_not(rig):
    rig.behind_its_back("s3", route(NET, 1))
    s3, config = rig.start()["s3"], programs.config_of(*programs.with_acl(*programs.basic(rig.folder)))
    s3.set_pipeline(config, "VERIFY")
    with pytest.raises(grpc.RpcError, match="not BMv2 JSON"):
        s3.set_pipeline(p4r.ForwardingPipelineConfig(p4info=config.p4info, p4_device_config=b"{"))
    assert rig["s1"].write(route(NET, 3)) == [DENIED]
    s3.set_pipeline(config)
    assert rig["s1"].write(route(NET, 3)) == ["OK"]


def test_a_saved_pipeline_is_uncertain_until_it_is_committed(rig):
    s3 = rig.start()["s3"]
    s3.set_pipeline(rig.devices["s3"].config, "VERIFY_AND_SAVE")
    assert s3.write(route("10.0.3.3/32", 1)) == ["OK"]
    assert "saved, but not committed" in warnings(rig, "unverified")[0]
    assert not rig.events("violation", certain=True)
    s3.set_pipeline(None, "COMMIT")
    assert rig.events("violation", certain=True, action="alarm")
    assert rig.loops("10.0.3.3")


def test_a_program_that_cannot_be_modelled_leaves_the_device_uncertain(rig):
    s3, (program, info) = rig.start(STRICT)["s3"], programs.basic(rig.folder)
    info.pkg_info.arch = "psa"
    s3.set_pipeline(programs.config_of(program, info))
    assert "psa" in warnings(rig, "device")[0]
    assert s3.write(route(NET, 2)) == ["FAILED_PRECONDITION"]
    assert rig.received("s3") == []


def test_a_device_that_keeps_its_program_to_itself_has_the_folders_or_the_one_that_was_set(rig):
    rig.devices["s3"].tells_program = rig.devices["s4"].tells_program = False
    rig.devices["s4"].config.p4info.tables[0].match_fields[0].name = "another"
    rig.start()
    assert rig.knows("s3") and not rig.knows("s4")
    assert "so the folder's is assumed" in rig.terminal.getvalue()
    rig["s4"].set_pipeline(programs.config_of(*programs.with_acl(*programs.basic(rig.folder))))
    assert rig.knows("s4")


def test_a_device_that_wants_a_password_is_read_with_that_of_the_controller_who_writes(rig):
    device = rig.devices["s3"]
    admit = device._admit

    def with_password(method, request, context, **how):
        if ("password", "open") not in context.invocation_metadata():
            context.abort(grpc.StatusCode.UNAUTHENTICATED, "Who is there?")
        admit(method, request, context, **how)

    device._admit = with_password
    rig.start()
    assert not rig.knows("s3")
    assert rig.connect("s3", metadata=[("password", "open")]).write(route("10.0.3.3/32", 1, 2)) == [DENIED]
    rig.run(rig.proxy.devices[2].refresh(()))
    assert rig.knows("s3")
