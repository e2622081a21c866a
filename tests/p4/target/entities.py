"""P4Runtime's entities to and from a switch's tables. Reads show what the switch holds, whoever wrote it."""

from finsy.proto import p4r, rpc_code

from tests.p4.target.tables import Entry

_INSERT, _MODIFY, _DELETE = p4r.Update.INSERT, p4r.Update.MODIFY, p4r.Update.DELETE


class Refusal(Exception):
    def __init__(self, code, message):
        self.code, self.message = code, message


def _require(condition, message, code=rpc_code.INVALID_ARGUMENT):
    if not condition:
        raise Refusal(code, message)


def _number(data, width):
    """Any length is accepted if the value fits."""
    _require(data and int.from_bytes(data) >> width == 0, "Bytestring does not fit", rpc_code.OUT_OF_RANGE)
    return int.from_bytes(data)


def _canonical(number):
    return number.to_bytes((number.bit_length() + 7) // 8 or 1)


def _check(kind, old):
    _require(kind in (_INSERT, _MODIFY, _DELETE), "Invalid update type")
    _require(kind != _INSERT or old is None, "Entity exists", rpc_code.ALREADY_EXISTS)
    _require(kind == _INSERT or old is not None, "Cannot find entity", rpc_code.NOT_FOUND)


def _store(mapping, key, kind, value):
    old = mapping.get(key)
    _check(kind, old)
    if kind == _DELETE:
        del mapping[key]
    else:
        mapping[key] = value
    return lambda: mapping.pop(key) if old is None else mapping.update({key: old})


class Entities:
    def __init__(self, switch, info):
        self._switch = switch
        self._tables = {table.preamble.id: table for table in info.tables}
        self._actions = {action.preamble.id: action for action in info.actions}
        self._named = {action.preamble.name: action for action in info.actions}
        self._profiles = {profile.preamble.id: profile.preamble.name for profile in info.action_profiles}

    def write(self, update):
        """Applies the update and returns a function that undoes it, or raises Refusal."""
        kind, switch = update.entity.WhichOneof("entity"), self._switch
        _require(kind, "No entity")
        entity = getattr(update.entity, kind)
        if kind == "table_entry":
            return self._write_entry(update.type, entity)
        if kind == "packet_replication_engine_entry":
            multicast = entity.HasField("multicast_group_entry")
            group = entity.multicast_group_entry if multicast else entity.clone_session_entry
            number = group.multicast_group_id if multicast else group.session_id
            _require(number, "0 is not a valid id")
            replicas = [
                (each.egress_port or int.from_bytes(each.port), each.instance) for each in group.replicas
            ]
            return _store(switch.multicast if multicast else switch.sessions, number, update.type, replicas)
        if kind not in ("action_profile_member", "action_profile_group"):
            return lambda: None  # counters, meters, registers and digests are accepted and not kept
        profile = self._profiles.get(entity.action_profile_id)
        _require(profile, "Unknown action profile", rpc_code.NOT_FOUND)
        if kind == "action_profile_member":
            call = None if update.type == _DELETE else self._call(entity.action)
            return _store(switch.members, (profile, entity.member_id), update.type, call)
        members = [each.member_id for each in entity.members]
        _require(
            all((profile, each) in switch.members for each in members), "No such member", rpc_code.NOT_FOUND
        )
        return _store(switch.groups, (profile, entity.group_id), update.type, members)

    def _write_entry(self, kind, message):
        info = self._tables.get(message.table_id)
        _require(info, "Unknown table", rpc_code.NOT_FOUND)
        table = self._switch.tables[info.preamble.name]
        if message.is_default_action:
            _require(kind == _MODIFY and not message.match and not message.priority, "Bad default entry")
            _require(not info.const_default_action_id, "Default action is const", rpc_code.PERMISSION_DENIED)
            old = table.default
            table.default = (
                Entry(0, 0, *self._action(info, message)) if message.HasField("action") else table.initial
            )
            return lambda: setattr(table, "default", old)
        _require(not info.is_const_table, "The table is const", rpc_code.PERMISSION_DENIED)
        _require(table.key, "The table has no key")
        _require(message.priority > 0 if table.prioritized else not message.priority, "Bad priority")
        entry = table.entry(self._match(info, message), priority=message.priority)
        old = table.get(entry)
        _check(kind, old)
        if kind == _DELETE:
            table.remove(old)
        else:
            _require(old or len(table) < table.capacity, "Table is full", rpc_code.RESOURCE_EXHAUSTED)
            if kind == _INSERT or message.HasField("action"):
                action, parameters = self._action(info, message)
                table.put(entry._replace(action=action, parameters=parameters))
        return lambda: table.remove(entry) if old is None else table.put(old)

    def _match(self, info, message):
        given, match = {each.field_id: each for each in message.match}, {}
        _require(len(given) == len(message.match), "Duplicate field")
        for field in info.match_fields:
            kind = field.MatchType.Name(field.match_type).lower()
            if (each := given.pop(field.id, None)) is None:
                _require(kind != "exact", "Missing exact field")
                continue
            _require(each.WhichOneof("field_match_type") == kind, "Wrong match type")
            part, width = getattr(each, kind), field.bitwidth
            value = _number(part.low if kind == "range" else part.value, width)
            match[field.name] = [value]
            if kind == "lpm":
                _require(0 < part.prefix_len <= width, "Bad prefix length")
                _require(value % (1 << width - part.prefix_len) == 0, "Bits beyond the prefix")
                match[field.name].append(part.prefix_len)
            elif kind == "ternary":
                mask = _number(part.mask, width)
                _require(mask and not value & ~mask, "Bad mask")
                match[field.name].append(mask)
            elif kind == "range":
                high = _number(part.high, width)
                _require(value <= high and high - value + 1 < 1 << width, "Bad range")
                match[field.name].append(high)
        _require(not given, "Unknown field")
        return match

    def _action(self, info, message):
        action, kind = message.action, message.action.WhichOneof("type")
        _require(kind and (kind == "action") != bool(info.implementation_id), "Wrong kind of action")
        if kind == "action":
            _require(
                action.action.action_id in [each.id for each in info.action_refs], "Not the table's action"
            )
            return self._call(action.action)
        if kind == "action_profile_action_set":
            return "set", tuple(
                self._call(each.action) for each in getattr(action, kind).action_profile_actions
            )
        name, known = ("member", self._switch.members) if "member" in kind else ("group", self._switch.groups)
        number = getattr(action, kind)
        _require(
            (self._profiles[info.implementation_id], number) in known, f"No such {name}", rpc_code.NOT_FOUND
        )
        return name, (number,)

    def _call(self, action):
        info, given = (
            self._actions.get(action.action_id),
            {each.param_id: each.value for each in action.params},
        )
        _require(
            info and sorted(given) == sorted(each.id for each in info.params), "Bad action or parameters"
        )
        return info.preamble.name, tuple(_number(given[each.id], each.bitwidth) for each in info.params)

    def everything(self):
        """All but the default entries, with what is referred to first."""
        for kind in ("action_profile_member", "action_profile_group", "table_entry"):
            yield from self.read(p4r.Entity(**{kind: {}}))
        for kind in ("multicast_group_entry", "clone_session_entry"):
            yield from self.read(p4r.Entity(packet_replication_engine_entry={kind: {}}))

    def read(self, wanted):
        kind, switch = wanted.WhichOneof("entity"), self._switch
        ids = {name: number for number, name in self._profiles.items()}
        if kind == "table_entry":
            yield from (p4r.Entity(table_entry=each) for each in self._read_entries(wanted.table_entry))
        elif kind == "action_profile_member":
            for (profile, number), call in switch.members.items():
                member = {
                    "action_profile_id": ids[profile],
                    "member_id": number,
                    "action": self._encode(*call),
                }
                if wanted.action_profile_member.action_profile_id in (0, ids[profile]):
                    yield p4r.Entity(action_profile_member=member)
        elif kind == "action_profile_group":
            for (profile, number), members in switch.groups.items():
                listed = [{"member_id": each, "weight": 1} for each in members]
                group = {"action_profile_id": ids[profile], "group_id": number, "members": listed}
                if wanted.action_profile_group.action_profile_id in (0, ids[profile]):
                    yield p4r.Entity(action_profile_group=group)
        elif kind == "packet_replication_engine_entry":
            which = wanted.packet_replication_engine_entry.WhichOneof("type")
            _require(which, "Invalid PRE operation")
            multicast = which == "multicast_group_entry"
            key, groups = (
                ("multicast_group_id", switch.multicast) if multicast else ("session_id", switch.sessions)
            )
            for number, replicas in groups.items():
                listed = [{"egress_port": port, "instance": instance} for port, instance in replicas]
                if getattr(getattr(wanted.packet_replication_engine_entry, which), key) in (0, number):
                    yield p4r.Entity(
                        packet_replication_engine_entry={which: {key: number, "replicas": listed}}
                    )

    def _read_entries(self, wanted):
        _require(not wanted.table_id or wanted.table_id in self._tables, "Unknown table", rpc_code.NOT_FOUND)
        for number, info in self._tables.items():
            if wanted.table_id not in (0, number):
                continue
            table = self._switch.tables[info.preamble.name]
            entries = [table.default] if wanted.is_default_action else table
            if wanted.match:
                entries = filter(
                    None, [table.get(table.entry(self._match(info, wanted), priority=wanted.priority))]
                )
            for entry in entries:
                message = p4r.TableEntry(
                    table_id=number, priority=entry.priority, action=self._encode_action(entry)
                )
                if wanted.is_default_action:
                    message.is_default_action = True
                else:
                    message.match.extend(_fields(info, table, entry))
                yield message

    def _encode_action(self, entry):
        if entry.action in ("member", "group"):
            return {f"action_profile_{entry.action}_id": entry.parameters[0]}
        if entry.action == "set":
            calls = [{"action": self._encode(*call), "weight": 1} for call in entry.parameters]
            return {"action_profile_action_set": {"action_profile_actions": calls}}
        return entry.action and {"action": self._encode(entry.action, entry.parameters)}

    def _encode(self, name, parameters):
        info = self._named[name]
        pairs = zip(info.params, parameters, strict=True)
        params = [{"param_id": each.id, "value": _canonical(value)} for each, value in pairs]
        return {"action_id": info.preamble.id, "params": params}


def _fields(info, table, entry):
    ranges = {shift: (low, high) for shift, _, low, high in entry.ranges}
    for field, (_, _, width, shift) in zip(info.match_fields, table.key, strict=True):
        kind, every = field.MatchType.Name(field.match_type).lower(), (1 << width) - 1
        part, mask = {"value": _canonical(entry.value >> shift & every)}, entry.mask >> shift & every
        if kind == "lpm":
            part["prefix_len"] = mask.bit_count()
        elif kind == "ternary":
            part["mask"] = _canonical(mask)
        elif shift in ranges:
            part = dict(zip(("low", "high"), map(_canonical, ranges[shift]), strict=True))
        if mask or shift in ranges:
            yield p4r.FieldMatch(field_id=field.id, **{kind: part})
