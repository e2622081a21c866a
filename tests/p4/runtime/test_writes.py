"""What becomes of each update of a Write."""

import os
import random
import threading
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
from finsy.proto import p4r, rpc_code

from tests.p4.runtime import programs
from tests.p4.runtime.programs import ACL, DROP, FLOOD, FORWARD, PROFILE
from tests.p4.runtime.rig import BLOCK_LOOPS, DELETE, INSERT, MODIFY, call, route
from tests.p4.target.entities import Refusal
from tests.support import wait_for

NET, DENIED = "10.9.0.0/16", "PERMISSION_DENIED"


def half_a_loop(rig, text=BLOCK_LOOPS, **settings):
    """s3 sends NET to s1, so that a route out of s1:3 closes a loop."""
    rig.behind_its_back("s3", route(NET, 1))
    return rig.start(text, **settings)["s1"]


def test_a_batch_gets_a_status_for_each_update_in_its_order(rig):
    s1 = half_a_loop(rig)
    batch = [
        route("10.8.0.0/16", 3),
        route(NET, 3),
        route("10.0.1.1/32", 1),
        route("10.7.0.0/16", kind=DELETE),
    ]
    assert s1.write(*batch) == ["OK", DENIED, "ALREADY_EXISTS", "NOT_FOUND"]
    assert s1.errors[0] == p4r.Error()
    assert [error.space for error in s1.errors] == ["", "veriproxy", "test", "test"]
    assert "loop: packets circle out of s1:3, s3:1" in s1.errors[1].message
    assert rig.received("s1") == [batch[0], *batch[2:]]
    [event] = rig.events("violation")
    assert (event["invariant"], event["action"], event["switch"]) == ("loop", "block", "s1")
    assert "10.9.0.0/16" in event["change"] and "ipv4_forward" in event["change"]
    assert not rig.loops("10.9.0.1")


def test_independent_updates_go_out_as_the_one_batch_that_came(rig):
    s1 = rig.start()["s1"]
    batch = [route(f"10.9.{n}.0/24", 3) for n in range(50)]
    assert s1.write(*batch) == ["OK"] * 50
    assert rig.devices["s1"].writes == [s1.request(*batch)]


def test_a_long_list_of_refusals_fits_in_what_a_client_accepts_by_default(rig):
    assert half_a_loop(rig).write(*(route(f"10.9.{n}.0/24", 3) for n in range(90))) == [DENIED] * 90


def test_an_update_that_another_of_the_batch_makes_safe_waits_for_that_one(rig):
    rig.behind_its_back("s3", route("10.9.1.0/24", 1))
    s1 = rig.start()["s1"]
    wide, shield = route(NET, 3), route("10.9.1.0/24", 1)
    assert s1.write(wide, shield) == ["OK", "OK"]
    assert [list(request.updates) for request in rig.devices["s1"].writes] == [[shield], [wide]]


def test_an_update_is_refused_if_the_device_rejects_the_one_that_made_it_safe(rig):
    rig.behind_its_back("s3", route("10.9.1.0/24", 1))
    s1 = rig.start()["s1"]
    rig.target.switches["s1"].tables["MyIngress.ipv4_lpm"].capacity = 4  # full
    assert s1.write(route("10.9.1.0/24", 1), route(NET, 3)) == ["RESOURCE_EXHAUSTED", DENIED]


def test_what_the_device_rejects_is_not_in_the_model(rig):
    rig.start()
    rig.target.switches["s3"].tables["MyIngress.ipv4_lpm"].capacity = 4
    assert rig["s3"].write(route(NET, 1)) == ["RESOURCE_EXHAUSTED"]
    assert rig["s1"].write(route(NET, 3)) == ["OK"]
    assert rig.events("violation") == []


@pytest.mark.parametrize("atomicity", ["ROLLBACK_ON_ERROR", "DATAPLANE_ATOMIC"])
def test_an_atomic_batch_is_refused_whole(rig, atomicity):
    s1 = half_a_loop(rig)
    batch = [route("10.8.0.0/16", 3), route(NET, 3), route("10.7.0.0/16", 3)]
    assert s1.write(*batch, atomicity=atomicity) == ["ABORTED", DENIED, "ABORTED"]
    assert rig.received("s1") == []
    assert s1.write(batch[0], route("10.0.1.1/32", 1), atomicity=atomicity) == ["ABORTED", "ALREADY_EXISTS"]
    assert rig["s3"].write(route("10.8.0.0/16", 1)) == ["OK"]  # s1 has rolled its half back


def test_only_a_batch_that_is_atomic_for_packets_may_pass_through_a_loop(rig):
    rig.behind_its_back("s3", route("10.9.1.0/24", 1))
    s1, batch = rig.start()["s1"], [route("10.9.1.0/24", 1), route(NET, 3)]
    assert s1.write(*batch, atomicity="ROLLBACK_ON_ERROR") == ["ABORTED", DENIED]
    assert s1.write(*batch, atomicity="DATAPLANE_ATOMIC") == ["OK", "OK"]
    assert rig.devices["s1"].writes == [s1.request(*batch, atomicity="DATAPLANE_ATOMIC")]


def test_a_rollback_batch_with_too_many_orders_is_reported_as_not_fully_verified(rig):
    batch = [route(f"11.0.0.0/{length}", 1) for length in range(8, 15)]
    assert rig.start()["s1"].write(*batch, atomicity="ROLLBACK_ON_ERROR") == ["OK"] * 7
    assert (
        len(rig.events("warning"))
        == len([e for e in rig.events("warning") if e["kind"] == "unverified"])
        == 1
    )


def test_a_key_is_the_same_however_long_its_byte_strings(rig):
    rig.start()
    padded = route("0.9.0.0/16", 1)
    padded.entity.table_entry.match[0].lpm.value = bytes([0, 0, 0, 9, 0, 0])
    short = route("0.9.0.0/16", kind=DELETE)
    short.entity.table_entry.match[0].lpm.value = bytes([9, 0, 0])
    assert rig["s3"].write(padded) == ["OK"]
    assert rig["s1"].write(route("0.9.0.0/16", 3)) == [DENIED]
    assert rig["s3"].write(short) == ["OK"]
    assert rig["s1"].write(route("0.9.0.0/16", 3)) == ["OK"]
    assert [method for method, _ in rig.devices["s3"].calls].count("GetForwardingPipelineConfig") == 1


def test_a_malformed_update_gets_the_code_that_the_device_would_give(rig):
    def altered(change, **how):
        update = route(NET, 1, **how)
        change(update.entity.table_entry)
        return update

    batch = [
        altered(lambda entry: setattr(entry, "table_id", 7)),
        altered(lambda entry: setattr(entry, "priority", 7)),
        altered(lambda entry: setattr(entry.match[0].lpm, "prefix_len", 8)),
        altered(lambda entry: setattr(entry.match[0].lpm, "prefix_len", 33)),
        altered(lambda entry: setattr(entry.match[0].lpm, "value", b"")),
        altered(lambda entry: setattr(entry.match[0].exact, "value", b"1")),
        altered(lambda entry: setattr(entry.match[0], "field_id", 2)),
        altered(lambda entry: entry.action.action.params.pop()),
        altered(lambda entry: setattr(entry.action.action, "action_id", 7)),
        altered(lambda entry: setattr(entry.action, "action_profile_member_id", 7)),
        altered(lambda entry: entry.ClearField("action")),
        route(NET, 512),
        route(NET, 1, kind=0),
        route(None, 1),
        p4r.Update(type=INSERT),
    ]
    s1, expected = rig.start()["s1"], []
    for update in batch:
        with pytest.raises(Refusal) as refusal:
            rig.behind_its_back("s1", update)
        expected.append(rpc_code.Code.Name(refusal.value.code))
    assert s1.write(*batch) == expected
    assert rig.received("s1") == []


def test_an_insert_of_what_exists_is_called_that_even_if_it_would_loop(rig):
    s3 = rig.start()["s3"]
    assert s3.write(route("10.0.3.3/32", 1), route("10.0.3.3/32", 1, MODIFY)) == ["ALREADY_EXISTS", DENIED]


def test_default_entries_are_read_verified_and_reset(rig):
    rig.behind_its_back("s3", route(None, 1, MODIFY))
    rig.start()
    assert rig["s1"].write(route(None, 3, MODIFY)) == [DENIED]
    assert rig["s3"].write(route(None, kind=MODIFY)) == ["OK"]
    assert rig["s1"].write(route(None, 3, MODIFY)) == ["OK"]
    assert not rig.loops("10.9.0.1")


def test_a_delete_that_uncovers_a_loop_is_refused(rig):
    rig.behind_its_back("s1", route(NET, 1))
    rig.behind_its_back("s1", route("10.8.0.0/15", 3))
    assert half_a_loop(rig).write(route(NET, kind=DELETE)) == [DENIED]


def test_a_delete_and_the_insert_that_replaces_it_are_judged_together(rig):
    s1 = rig.start("invariants: [{check: reachability, from: h1, to: h3, action: block}]")["s1"]
    delete = route("10.0.3.3/32", kind=DELETE)
    assert s1.write(delete) == [DENIED]
    assert s1.write(delete, route("10.0.3.3/32", 2)) == [DENIED, "ALREADY_EXISTS"]
    assert s1.write(delete, route("10.0.3.3/32", 4)) == ["OK", "OK"]
    [gap] = rig.events("violation", action="alarm")
    assert [event["id"] for event in rig.events("resolved")] == [gap["id"]]


def test_ternary_and_range_entries_are_verified_by_priority(rig):
    def acl(priority, action, low, high, kind=INSERT):
        match = [
            {"field_id": 1, "ternary": {"value": b"\x01", "mask": b"\x01"}},
            {"field_id": 2, "range": {"low": bytes([low]), "high": bytes([high])}},
        ]
        entry = {"table_id": ACL, "match": match, "priority": priority, "action": {"action": action}}
        return p4r.Update(type=kind, entity={"table_entry": entry})

    s1 = half_a_loop(rig)
    s1.set_pipeline(programs.config_of(*programs.with_acl(*programs.basic(rig.folder))))
    assert s1.write(acl(9, call(DROP), 5, 20)) == ["OK"]
    assert s1.write(acl(5, call(FORWARD, 1, 3), 6, 21), acl(5, call(FORWARD, 1, 3), 6, 20)) == [DENIED, "OK"]
    assert s1.write(acl(9, None, 5, 20, DELETE)) == [DENIED]
    rig.behind_its_back("s1", acl(9, None, 5, 20, DELETE))
    assert rig.loops("10.9.0.1")


def test_a_multicast_group_that_closes_a_loop_is_refused(rig):
    def group(kind, *replicas):
        entry = {"multicast_group_entry": {"multicast_group_id": 5, "replicas": replicas}}
        return p4r.Update(type=kind, entity={"packet_replication_engine_entry": entry})

    s1 = half_a_loop(rig)
    s1.set_pipeline(programs.config_of(*programs.with_multicast(*programs.basic(rig.folder))))
    assert s1.write(route(NET, {"action": call(FLOOD, 5)}), group(INSERT, {"egress_port": 1})) == ["OK", "OK"]
    for looping in ({"egress_port": 3}, {"port": b"\x03"}):
        assert s1.write(group(MODIFY, {"egress_port": 1}, looping)) == [DENIED]
    assert s1.write(group(MODIFY, {"port": b"\x02"})) == ["OK"]
    rig.behind_its_back("s1", group(MODIFY, {"egress_port": 3}))
    assert rig.loops("10.9.0.1")


def test_members_and_groups_are_verified_through_the_entries_that_use_them(rig):
    def member(kind, number, port):
        entity = {"action_profile_id": PROFILE, "member_id": number, "action": call(FORWARD, 1, port)}
        return p4r.Update(type=kind, entity={"action_profile_member": entity})

    def group(kind, *members):
        listed = [{"member_id": number, "weight": 1} for number in members]
        entity = {"action_profile_id": PROFILE, "group_id": 1, "members": listed}
        return p4r.Update(type=kind, entity={"action_profile_group": entity})

    def one_shot(*ports):
        listed = [{"action": call(FORWARD, 1, port), "weight": 1} for port in ports]
        return route("10.9.1.0/24", {"action_profile_action_set": {"action_profile_actions": listed}})

    s1, config = half_a_loop(rig), programs.config_of(*programs.with_selector(*programs.basic(rig.folder)))
    s1.set_pipeline(config)
    members = [member(INSERT, number, number) for number in (1, 2, 3)]
    assert s1.write(*members, group(INSERT, 1, 2), route(NET, {"action_profile_group_id": 1})) == ["OK"] * 5
    for _ in ("as written", "as read"):
        unsafe = [
            member(MODIFY, 2, 3),
            group(MODIFY, 1, 3),
            route(NET, {"action_profile_member_id": 3}, MODIFY),
        ]
        assert s1.write(*unsafe, one_shot(1, 3)) == [DENIED] * 4
        s1.set_pipeline(config, "RECONCILE_AND_COMMIT")
    assert s1.write(one_shot(1, 2), group(MODIFY, 1), member(MODIFY, 2, 3)) == ["OK"] * 3
    assert rig.events("warning") == []


def test_two_writes_at_once_cannot_each_add_half_of_a_loop(rig):
    rig.start()
    s1, s3, arrived, go_on = rig["s1"], rig["s3"], threading.Event(), threading.Event()
    rig.devices["s1"].before_write = lambda *_: (arrived.set(), go_on.wait(30))
    with ThreadPoolExecutor() as pool:
        first = pool.submit(s1.write, route(NET, 3))
        assert arrived.wait(30)
        second = pool.submit(s3.write, route(NET, 1))
        wait_for(rig.proxy.devices[2].lock.locked, "the second write to be in the proxy")
        counter = p4r.Update(type=MODIFY, entity={"counter_entry": {"counter_id": 1}})
        assert s3.write(counter) == ["OK"]  # which waits for neither
        go_on.set()
        assert (first.result(), second.result()) == (["OK"], [DENIED])


def test_a_write_whose_controller_has_given_up_still_reaches_the_model(rig):
    s1, arrived, go_on = rig.start()["s1"], threading.Event(), threading.Event()
    rig.devices["s1"].before_write = lambda *_: (arrived.set(), go_on.wait(30))
    future = s1.stub.Write.future(s1.request(route(NET, 3)))
    assert arrived.wait(30)
    future.cancel()
    s3 = rig["s3"]
    go_on.set()
    assert s3.write(route(NET, 1)) == [DENIED]


def test_a_held_update_goes_out_once_another_device_makes_it_safe(rig):
    s1 = half_a_loop(rig, "invariants: [{check: loop, action: hold}]\nhold_timeout: 60")
    with ThreadPoolExecutor() as pool:
        held = pool.submit(s1.write, route(NET, 3), route("10.8.0.0/16", 1))
        wait_for(lambda: rig.received("s1"), "the update that needs no holding")
        assert not held.done()
        assert rig["s3"].write(route(NET, 2, MODIFY)) == ["OK"]
        assert held.result() == ["OK", "OK"]
    assert rig.events("violation") == []


def test_a_held_update_is_refused_when_its_time_is_up(rig):
    s1 = half_a_loop(rig, "invariants: [{check: loop, action: hold}]\nhold_timeout: 0.01")
    assert s1.write(route(NET, 3)) == [DENIED]
    assert len(rig.events("violation", action="block")) == 1


@pytest.mark.parametrize("text", ["invariants: [loop]", f"{BLOCK_LOOPS}\nobserve: true"])
def test_an_alarm_lets_the_batch_through_as_it_is_and_is_resolved_later(rig, text):
    s1, batch = half_a_loop(rig, text), [route(NET, 3), route("10.9.1.0/24", 1)]
    assert s1.write(*batch) == ["OK", "OK"]
    assert rig.devices["s1"].writes == [s1.request(*batch)]
    [alarm] = rig.events("violation", action="alarm")
    assert alarm.get("would") == ("block" if "observe" in text else None)
    assert rig.loops("10.9.0.1")
    assert s1.write(route(NET, kind=DELETE)) == ["OK"]
    assert [event["id"] for event in rig.events("resolved")] == [alarm["id"]]


def test_a_black_hole_is_reported_once_writes_pause(rig):
    s1 = rig.start("invariants: [blackhole]\nsettle: 0.01")["s1"]
    assert rig.events("violation") == []
    assert s1.write(route(NET, 9)) == ["OK"]
    wait_for(lambda: rig.events("violation", invariant="blackhole", certain=True), "the alarm")


def test_a_backup_is_told_that_it_is_one_and_not_of_a_violation(rig):
    half_a_loop(rig)
    backup = rig.connect("s1", election=0)
    assert backup.arbitration.status.code == rpc_code.ALREADY_EXISTS
    with pytest.raises(grpc.RpcError) as error:
        backup.write(route(NET, 3))
    assert (error.value.code().name, error.value.details()) == (DENIED, "Not primary")
    assert rig.received("s1") == rig.events("violation") == []
    assert rig.connect("s1", role="acl").write(route(NET, 3), route(NET, 1)) == [DENIED, "OK"]


@pytest.mark.parametrize("seed", range(int(os.environ.get("VERIPROXY_NETWORKS", 2))))
def test_no_order_and_no_failure_on_the_device_lets_a_loop_in_even_for_a_moment(rig, seed):
    chance, looped = random.Random(seed), []
    addresses = [f"10.9.0.{n}" for n in range(4)]
    prefixes = ["10.9.0.0/30", "10.9.0.0/31", "10.9.0.2/31", *(f"{each}/32" for each in addresses)]

    def unreliably(write):
        def attempt(update):
            if chance.random() < 0.2:
                raise Refusal(rpc_code.RESOURCE_EXHAUSTED, "Out of memory")
            undo = write(update)
            looped.extend(filter(rig.loops, addresses))
            return undo

        return attempt

    for device in rig.devices.values():
        device.reorder = lambda indexes: chance.sample(indexes, len(indexes))
        device.entities.write = unreliably(device.entities.write)
    rig.start()
    codes = []
    for _ in range(60):
        name = chance.choice(list(rig.devices))
        ports = (1, 3, 4) if name in ("s1", "s2") else (1, 2)
        batch = [
            route(prefix, chance.choice(ports), chance.choice([INSERT, INSERT, MODIFY, DELETE]))
            for prefix in chance.sample(prefixes, chance.randint(1, 5))
        ]
        codes += rig[name].write(*batch, atomicity=chance.choice(["CONTINUE_ON_ERROR", "ROLLBACK_ON_ERROR"]))
    assert looped == rig.events("violation", action="alarm") == rig.events("warning") == []
    assert {"OK", DENIED, "RESOURCE_EXHAUSTED"} <= set(codes)
    for device in rig.proxy.devices:  # a reading finds nothing new
        rig.run(device.refresh(()))
    assert rig.events("warning") == []
