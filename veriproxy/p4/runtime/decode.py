"""P4Runtime's entities as edits of a Store, by the rules of the specification's "P4 Entity Messages"."""

from collections.abc import Iterable

from finsy.proto import p4i, p4r, rpc_code

from veriproxy.p4.entries import UpdateKind
from veriproxy.p4.program import Key as Field
from veriproxy.p4.program import Program, Table
from veriproxy.p4.runtime.store import Call, Edit, Key, Kind, Pairs, Value

_KINDS = {
    p4r.Update.INSERT: UpdateKind.INSERT,
    p4r.Update.MODIFY: UpdateKind.MODIFY,
    p4r.Update.DELETE: UpdateKind.DELETE,
}
# The model takes what depends on these to be uncertain, whatever they hold.
_BESIDE_THE_MODEL = {
    "counter_entry",
    "digest_entry",
    "direct_counter_entry",
    "direct_meter_entry",
    "extern_entry",
    "meter_entry",
    "register_entry",
    "value_set_entry",
}


class Malformed(Exception):
    """An entity that a device must reject, with this canonical code."""

    def __init__(self, message: str, code: int = rpc_code.INVALID_ARGUMENT) -> None:
        super().__init__(message)
        self.code = code


def concerns_the_model(update: p4r.Update) -> bool:
    return update.entity.WhichOneof("entity") not in _BESIDE_THE_MODEL


class Decoder:
    """For one pipeline. Byte strings of any length are read as numbers, so a key has one spelling."""

    def __init__(self, program: Program, info: p4i.P4Info) -> None:
        self._tables = {table.id: table for table in program.tables.values() if table.id}
        self._profiles = {table.preamble.id: str(table.implementation_id) for table in info.tables}
        self._actions = {
            table.name: {action.id: action for action in table.actions.values() if action.id}
            for table in self._tables.values()
        }
        for table in self._tables.values():  # a member may have the action of any table that shares it
            self._actions.setdefault(self._profiles[table.id], {}).update(self._actions[table.name])
        self._actions.pop("0", None)

    def update(self, update: p4r.Update) -> Edit | None:
        """None for an update that leaves forwarding alone. Raises Malformed."""
        if not concerns_the_model(update):
            return None
        if update.type not in _KINDS:
            raise Malformed("the update is not an INSERT, a MODIFY or a DELETE")
        entry = update.entity.table_entry
        if update.entity.HasField("table_entry"):
            table = self._table(entry)
            if entry.is_default_action and update.type != p4r.Update.MODIFY:
                raise Malformed("a default entry can only be modified")
            if not entry.is_default_action:
                if update.type == p4r.Update.MODIFY and not entry.HasField("action"):
                    return None  # it sets a counter, a meter or a time-out
                if table.constant:
                    raise Malformed(f"the entries of {table.name} are constant", rpc_code.PERMISSION_DENIED)
        return self._edit(_KINDS[update.type], update.entity)

    def reading(self, entities: Iterable[p4r.Entity]) -> Iterable[Edit]:
        """All but the entries that are part of the program."""
        for entity in entities:
            entry = entity.table_entry
            if (
                not entity.HasField("table_entry")
                or entry.is_default_action
                or not self._table(entry).constant
            ):
                yield self._edit(UpdateKind.INSERT, entity)

    def _table(self, entry: p4r.TableEntry) -> Table:
        if entry.table_id not in self._tables:
            raise Malformed(f"no table has the id {entry.table_id}", rpc_code.NOT_FOUND)
        return self._tables[entry.table_id]

    def _edit(self, kind: UpdateKind, entity: p4r.Entity) -> Edit:
        deleted, which = kind is UpdateKind.DELETE, entity.WhichOneof("entity")
        if which == "table_entry":
            entry, table = entity.table_entry, self._table(entity.table_entry)
            key = Key(Kind.ENTRY, entry.priority, table.name, _match(table, entry))
            return Edit(kind, key, None if deleted else self._action(table, entry))
        if which == "action_profile_member":
            member = entity.action_profile_member
            key = Key(Kind.MEMBER, member.member_id, self._profile(member.action_profile_id))
            return Edit(kind, key, None if deleted else Value((self._call(key.owner, member.action),)))
        if which == "action_profile_group":
            group = entity.action_profile_group
            key = Key(Kind.GROUP, group.group_id, self._profile(group.action_profile_id))
            members = sorted({each.member_id for each in group.members})
            refers = tuple(Key(Kind.MEMBER, number, key.owner) for number in members)
            return Edit(kind, key, None if deleted else Value(refers=refers))
        engine = entity.packet_replication_engine_entry
        if engine.HasField("multicast_group_entry"):
            multicast = engine.multicast_group_entry
            key, replicas = Key(Kind.MULTICAST, multicast.multicast_group_id), multicast.replicas
        elif engine.HasField("clone_session_entry"):
            session = engine.clone_session_entry
            key, replicas = Key(Kind.CLONE, session.session_id), session.replicas
        else:
            raise Malformed("the entity is missing, or of a kind that the proxy doesn't know")
        if not key.number:
            raise Malformed("0 is not the id of a multicast group or a clone session")
        return Edit(kind, key, None if deleted else Value(replicas=tuple(sorted(map(_replica, replicas)))))

    def _profile(self, number: int) -> str:
        if str(number) not in self._actions:
            raise Malformed(f"no action profile has the id {number}", rpc_code.NOT_FOUND)
        return str(number)

    def _action(self, table: Table, entry: p4r.TableEntry) -> Value | None:
        action, which = entry.action, entry.action.WhichOneof("type")
        if entry.is_default_action:
            call = self._call(table.name, action.action) if entry.HasField("action") else None
            return None if call in (None, (table.default.action, table.default.params)) else Value((call,))
        if which is None or (which == "action") == table.indirect:
            wanted = "a member, a group or a set of actions" if table.indirect else "an action"
            raise Malformed(f"an entry of {table.name} needs {wanted}")
        if which == "action":
            return Value((self._call(table.name, action.action),))
        if which == "action_profile_action_set":
            listed = action.action_profile_action_set.action_profile_actions
            return Value(tuple(sorted({self._call(table.name, each.action) for each in listed})))
        kind = Kind.MEMBER if which == "action_profile_member_id" else Kind.GROUP
        return Value(refers=(Key(kind, getattr(action, which), self._profiles[table.id]),))

    def _call(self, owner: str, message: p4r.Action) -> Call:
        action = self._actions[owner].get(message.action_id)
        if action is None:
            raise Malformed(f"{owner} has no action with the id {message.action_id}")
        given = {param.param_id: param.value for param in message.params}
        if len(given) != len(message.params) or given.keys() != {param.id for param in action.params}:
            names = ", ".join(param.name for param in action.params) or "no parameters"
            raise Malformed(f"{action.name} takes {names}")
        return Call(
            action.name, tuple(_number(given[each.id], each.width, each.name) for each in action.params)
        )


def _number(data: bytes, width: int, name: str) -> int:
    number = int.from_bytes(data)
    if not data or number >> width:
        cause = f"does not fit in {width} bits" if data else "is empty"
        raise Malformed(f"the value of {name} {cause}", rpc_code.OUT_OF_RANGE)
    return number


def _match(table: Table, entry: p4r.TableEntry) -> Pairs | None:
    if entry.is_default_action:
        if entry.match or entry.priority:
            raise Malformed("a default entry has no match and no priority")
        return None
    if not table.keys:
        raise Malformed(f"{table.name} has no key, so it has only a default entry")
    if entry.priority <= 0 if table.prioritised else entry.priority:
        raise Malformed(f"an entry of {table.name} {'needs a' if table.prioritised else 'has no'} priority")
    given = {each.field_id: each for each in entry.match}
    if len(given) != len(entry.match) or not given.keys() <= {field.id for field in table.keys}:
        raise Malformed(f"a field is given twice, or is not in the key of {table.name}")
    return tuple(_field(field, given.get(field.id)) for field in table.keys)


def _field(field: Field, given: p4r.FieldMatch | None) -> tuple[int, int]:
    kind, name, width = field.kind.value, field.name, field.width
    if given is None:
        if kind == "exact":
            raise Malformed(f"{name} is missing")
        return field.wildcard
    if given.WhichOneof("field_match_type") != kind:
        raise Malformed(f"the match type of {name} is {kind}")
    if kind == "range":
        low, high = _number(given.range.low, width, name), _number(given.range.high, width, name)
        if low > high:
            raise Malformed(f"the range of {name} is empty")
        return low, high
    value, mask = _number(getattr(given, kind).value, width, name), (1 << width) - 1
    if kind == "lpm":
        if not 0 <= given.lpm.prefix_len <= width:
            raise Malformed(f"{name} has no prefix of {given.lpm.prefix_len} bits")
        mask ^= mask >> given.lpm.prefix_len
    elif kind == "ternary":
        mask = _number(given.ternary.mask, width, name)
    if value & ~mask:
        raise Malformed(f"the value of {name} has bits outside its {'prefix' if kind == 'lpm' else 'mask'}")
    return value, mask


def _replica(replica: p4r.Replica) -> tuple[int, int]:
    if replica.backup_replicas:
        raise Malformed("backup replicas are not modelled", rpc_code.UNIMPLEMENTED)
    port = replica.port if replica.HasField("port") else replica.egress_port.to_bytes(4)
    return _number(port, 32, "a replica's port"), replica.instance
