"""Finds the program behind a ForwardingPipelineConfig, and says what to read from a device that runs it."""

from dataclasses import dataclass
from functools import lru_cache

from finsy.proto import p4i, p4r
from google.protobuf.empty_pb2 import Empty
from google.protobuf.message import DecodeError
from google.protobuf.unknown_fields import UnknownFieldSet

from veriproxy.errors import InputError
from veriproxy.p4.bmv2 import parse_program
from veriproxy.p4.program import Program
from veriproxy.p4.runtime.decode import Decoder

_DEVICE_DATA = 3  # the field of p4.tmp.P4DeviceConfig, in which the tutorials wrap the JSON
_PLACE = "its pipeline"


@dataclass(frozen=True, slots=True)
class Pipeline:
    program: Program
    info: p4i.P4Info
    decoder: Decoder
    assumed: bool = False  # the device didn't give its program, so it is the folder's

    def wanted(self) -> list[p4r.Entity]:
        """A wildcard read leaves out default entries, so each is asked for."""
        wanted = []
        for table in self.info.tables:
            wanted.append(p4r.Entity(table_entry=p4r.TableEntry(table_id=table.preamble.id)))
            if not table.implementation_id:  # such a table's default is constant
                default = p4r.TableEntry(table_id=table.preamble.id, is_default_action=True)
                wanted.append(p4r.Entity(table_entry=default))
        for profile in self.info.action_profiles:
            number = profile.preamble.id
            wanted.append(p4r.Entity(action_profile_member=p4r.ActionProfileMember(action_profile_id=number)))
            if profile.with_selector:
                wanted.append(
                    p4r.Entity(action_profile_group=p4r.ActionProfileGroup(action_profile_id=number))
                )
        return wanted

    @property
    def replicates(self) -> bool:
        """Whether multicast groups or clone sessions can matter."""
        code = str([self.program.raw.get(part) for part in ("actions", "parsers")])
        return "mcast_grp" in code or "clone_" in code


def replication() -> list[p4r.Entity]:
    engines = (
        p4r.PacketReplicationEngineEntry(multicast_group_entry=p4r.MulticastGroupEntry()),
        p4r.PacketReplicationEngineEntry(clone_session_entry=p4r.CloneSessionEntry()),
    )
    return [p4r.Entity(packet_replication_engine_entry=engine) for engine in engines]


def pipeline_of(
    config: p4r.ForwardingPipelineConfig, last_set: p4r.ForwardingPipelineConfig | None, given: Program | None
) -> Pipeline:
    """A device need not return its program. It is then the one that was last set, or else the `given` one.

    Raises InputError if that has another P4Info, or if the program can't be modelled.
    """
    data, info = _unwrapped(config.p4_device_config), config.p4info
    if not data and last_set and (last_set.p4info, last_set.cookie) == (info, config.cookie):
        data = _unwrapped(last_set.p4_device_config)
    if data:
        return _parsed(data, info.SerializeToString(deterministic=True))
    if given is None or not _fits(given, info):
        raise InputError("the device doesn't return its program, and its P4Info is not the folder's", _PLACE)
    return Pipeline(given, info, Decoder(given, info), assumed=True)


@lru_cache(16)
def _parsed(data: bytes, serialised_info: bytes) -> Pipeline:
    """Devices that run one program share it, and a reading that finds it again parses nothing."""
    info = p4i.P4Info.FromString(serialised_info)
    program = parse_program(data, info, _PLACE)
    return Pipeline(program, info, Decoder(program, info))


def _unwrapped(data: bytes) -> bytes:
    if data.lstrip().startswith(b"{"):
        return data
    try:
        fields = UnknownFieldSet(Empty.FromString(data))
    except DecodeError:
        return data
    inner = [field.data for field in fields if field.field_number == _DEVICE_DATA]
    return inner[-1] if inner and isinstance(inner[-1], bytes) else b""


def _fits(program: Program, info: p4i.P4Info) -> bool:
    actions = {
        action.preamble.id: (action.preamble.name, {(p.id, p.name, p.bitwidth) for p in action.params})
        for action in info.actions
    }
    theirs = {
        (table.preamble.id, table.preamble.name): (
            {(field.id, field.name, field.bitwidth) for field in table.match_fields},
            {each.id: actions.get(each.id) for each in table.action_refs},
        )
        for table in info.tables
    }
    ours = {
        (table.id, table.name): (
            {(key.id, key.name, key.width) for key in table.keys},
            {a.id: (a.name, {(p.id, p.name, p.width) for p in a.params}) for a in table.actions.values()},
        )
        for table in program.tables.values()
        if table.id
    }
    return ours == theirs
