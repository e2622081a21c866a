"""What snapshots and traces leave unsaid about a network: its ports, and what a table miss does."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

from veriproxy.formats.config import Config
from veriproxy.formats.ports import MAX_PORT
from veriproxy.model.actions import Action, Clone, Enqueue, Output, WriteActions
from veriproxy.model.change import Change, Command, FlowMod, GroupMod, Miss, MissChange, PortChange
from veriproxy.model.topology import ReservedPort, Topology


def named_ports(change: Change) -> set[int]:
    """The ports that a change receives on, sends to, watches or sets the state of."""
    numbers: list[int] = []
    actions: list[Action] = []
    match change:
        case PortChange(port):
            numbers.append(port.number)
        case FlowMod(_, command, rule) if command not in (Command.DELETE, Command.DELETE_STRICT):
            numbers.append(rule.match.get("in_port")[0])
            actions += rule.actions
        case GroupMod(_, _, group):
            numbers += [bucket.watch_port for bucket in group.buckets]
            actions += [action for bucket in group.buckets for action in bucket.actions]
    while actions:
        action = actions.pop()
        if isinstance(action, Output | Enqueue):
            numbers.append(action.port)
        elif isinstance(action, Clone | WriteActions):
            actions += action.actions
    return {number for number in numbers if 0 < number <= MAX_PORT or number == ReservedPort.LOCAL}


def topology_ports(topology: Topology) -> defaultdict[str, set[int]]:
    """The ports that links and hosts name, by switch."""
    ports = defaultdict(set)
    ends = (port for link in topology.links for port in (link.source, link.target))
    for port in (*ends, *(host.at for host in topology.hosts)):
        ports[port.switch].add(port.number)
    return ports


def miss_changes(config: Config, switches: Iterable[str]) -> Iterator[Change]:
    """The changes that give these switches their configured table miss."""
    for switch in switches:
        miss = config.table_miss_of.get(switch, config.table_miss)
        if miss is not Miss.DROP:
            yield MissChange(switch, miss)
