"""Which of the proxy's own rules one switch has, and the messages that keep them as they should be."""

from collections.abc import Callable, Iterable

from veriproxy.audit.marks import rules, tags, wire
from veriproxy.audit.marks.rules import Own
from veriproxy.audit.marks.tap import Tap
from veriproxy.model import records
from veriproxy.model.change import Command
from veriproxy.model.syntax import ALL_TABLES

_RENEWAL = rules.LEASE / 3  # seconds between additions of them all, which also repairs them


class Installation:
    """`wanted` gives the rules for an OpenFlow version: the same list, for as long as nothing changes."""

    def __init__(self, wanted: Callable[[int], list[Own]]) -> None:
        self._wanted = wanted
        self._rules: list[Own] = []
        self.renewal = 0.0  # when the next is due

    def __bool__(self) -> bool:
        return bool(self._rules)

    @property
    def catches(self) -> int:
        return sum(not rule.table for rule in self._rules)

    def update(self, tap: Tap, now: float) -> bool:
        """Returns whether the catches have changed."""
        wanted, anew = self._wanted(tap.version), now >= self.renewal
        if wanted is self._rules and not anew:
            return False
        old, new = set(self._rules), set(wanted)
        added = (rule for rule in wanted if anew or rule not in old)
        tap.send_flow_mods(
            _messages(tap, Command.DELETE_STRICT, old - new) + _messages(tap, Command.ADD, added)
        )
        self._rules = wanted
        if anew:
            self.renewal = now + _RENEWAL
        return any(not rule.table for rule in old ^ new)

    def remove(self, tap: Tap) -> None:
        """Those of an earlier run too."""
        self._rules = []
        _delete_all(tap)

    def shield(self, tap: Tap, frame: bytes, changes: Iterable[bytes | None]) -> None:
        """Sends a controller's message that makes these changes. The rules are as they were after it."""
        struck = {_command(record) for record in changes if self._is_struck_by(record)}
        if Command.MODIFY in struck:
            _delete_all(tap)
        tap.send(frame)
        if struck:
            tap.send_flow_mods(_messages(tap, Command.ADD, self._wanted(tap.version)))

    def _is_struck_by(self, record: bytes | None) -> bool:
        if not self._rules or _command(record) not in (Command.MODIFY, Command.DELETE):
            return False
        if not record:
            return True
        table, match = records.table_of(record), records.match_of(record)
        return any(table in (rule.table, ALL_TABLES) and match.covers(rule.match) for rule in self._rules)


def _command(record: bytes | None) -> int:
    """One that can't be decoded is taken for the worst."""
    return records.command_of(record) if record else Command.MODIFY


def _messages(tap: Tap, command: Command, own: Iterable[Own]) -> bytes:
    return b"".join([rule.message(tap.version, tap.xid, command) for rule in own])


def _delete_all(tap: Tap) -> None:
    tap.send_flow_mods(
        wire.flow_mod(tap.version, tap.xid, Command.DELETE, ALL_TABLES, 0, b"", cookie=tags.COOKIE)
    )
