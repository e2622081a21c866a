"""Recognises a delete of everything, which is never refused."""

from veriproxy.model import records
from veriproxy.model.change import Command, FlowMod, GroupMod
from veriproxy.model.match import Match
from veriproxy.model.rule import ALL_GROUPS, ANY_GROUP
from veriproxy.model.syntax import ALL_TABLES
from veriproxy.model.topology import ReservedPort
from veriproxy.verify.verifier import Verifier


def deletes_everything(verifier: Verifier, record: bytes) -> bool:
    """Whether a change wipes a switch's rules or groups."""
    if records.command_of(record) not in (Command.DELETE, Command.GROUP_DELETE):
        return False
    change = next(verifier._network.unpack(record))
    if isinstance(change, GroupMod):
        return change.group.id == ALL_GROUPS
    assert isinstance(change, FlowMod)
    filters = (change.rule.match, change.cookie_mask, change.out_port, change.out_group)
    if filters != (Match(), 0, ReservedPort.ANY, ANY_GROUP):
        return False
    if change.rule.table != 0:
        return change.rule.table == ALL_TABLES
    # A controller that uses one table wipes the switch by naming that one.
    rules = verifier._engine.rules(verifier._switch_id(change.switch))
    return not any(map(records.table_of, records.split(rules)))
