"""One switch's tables, groups and ports as an immutable value, and what each change does to them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from veriproxy.model.topology import PortFlag

from .rules import (
    ALL_TABLES,
    Bucket,
    Flow,
    FlowEdit,
    Group,
    GroupEdit,
    MissEdit,
    Output,
    PortEdit,
    ToGroup,
    Verb,
    is_within,
    overlap,
)

DOWN = PortFlag.ADMIN_DOWN | PortFlag.LINK_DOWN


@dataclass(frozen=True, eq=False)
class Switch:
    ports: Mapping[int, PortFlag]
    flows: tuple[Flow, ...] = ()
    groups: Mapping[int, Group] = field(default_factory=dict)
    misses: Mapping[int, str] = field(default_factory=dict)  # by table; "drop" where absent

    def is_live(self, port: int) -> bool:
        return port in self.ports and not self.ports[port] & DOWN

    def live_buckets(self, group: int) -> list[Bucket]:
        return [bucket for bucket in self.groups[group].buckets if self._is_live_bucket(bucket)]

    def _is_live_bucket(self, bucket: Bucket) -> bool:
        if bucket.watch_port is None and bucket.watch_group is None:
            return True
        if bucket.watch_port is not None and self.is_live(bucket.watch_port):
            return True
        return bucket.watch_group in self.groups and bool(self.live_buckets(bucket.watch_group))

    def after(self, edit: FlowEdit | GroupEdit | PortEdit | MissEdit) -> Switch:
        match edit:
            case FlowEdit():
                return replace(self, flows=tuple(self._flows_after(edit)))
            case GroupEdit():
                return self._after_group(edit)
            case PortEdit(port, flags):
                ports = {**self.ports, port.number: flags}
                return replace(self, ports={n: f for n, f in ports.items() if f & PortFlag.PRESENT})
            case MissEdit(_, table, miss):
                return replace(self, misses={**self.misses, table: miss})

    def _flows_after(self, edit: FlowEdit) -> list[Flow]:
        new = edit.flow
        if edit.verb is Verb.ADD:
            peers = [f for f in self.flows if (f.table, f.priority) == (new.table, new.priority)]
            same = [f for f in peers if f.pattern == new.pattern]
            # As in Open vSwitch, a rule that replaces its twin is not checked for overlap.
            if edit.check_overlap and not same and any(overlap(f.pattern, new.pattern) for f in peers):
                return list(self.flows)
            return [*(f for f in self.flows if f not in same), new]
        if edit.verb in (Verb.MODIFY, Verb.MODIFY_STRICT):
            return [replace(f, actions=new.actions) if _selects(edit, f) else f for f in self.flows]
        return [f for f in self.flows if not (_selects(edit, f) and _passes_out_filters(edit, f))]

    def _after_group(self, edit: GroupEdit) -> Switch:
        number = edit.group.id
        if (number in self.groups) == (edit.verb is Verb.ADD):
            return self
        if edit.verb is not Verb.DELETE:
            return replace(self, groups={**self.groups, number: edit.group})
        return replace(
            self,
            groups={n: group for n, group in self.groups.items() if n != number},
            flows=tuple(f for f in self.flows if ToGroup(number) not in f.every_action()),
        )


def _selects(edit: FlowEdit, flow: Flow) -> bool:
    wanted = edit.flow
    if wanted.table not in (ALL_TABLES, flow.table) or (flow.cookie ^ wanted.cookie) & edit.cookie_mask:
        return False
    if edit.verb in (Verb.MODIFY_STRICT, Verb.DELETE_STRICT):
        return (flow.priority, flow.pattern) == (wanted.priority, wanted.pattern)
    return is_within(flow.pattern, wanted.pattern)


def _passes_out_filters(edit: FlowEdit, flow: Flow) -> bool:
    return (edit.out_port is None or Output(edit.out_port) in flow.every_action()) and (
        edit.out_group is None or ToGroup(edit.out_group) in flow.every_action()
    )
