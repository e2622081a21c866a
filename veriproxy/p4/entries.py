"""What a controller writes to a P4 switch. These are tuples, since a network may have millions."""

from enum import StrEnum
from typing import NamedTuple

from veriproxy.errors import InputError


class Entry(NamedTuple):
    """An entry of a table, or with no `match` its default entry.

    `match` has a pair for each key: the lowest and highest value of a range, or else a value and a mask.
    """

    table: str
    match: tuple[tuple[int, int], ...] | None
    action: str = ""  # in a table with an action profile, "" if it isn't known
    params: tuple[int, ...] = ()
    priority: int = 0  # the highest wins
    others: tuple[tuple[str, tuple[int, ...]], ...] = ()  # further actions that a selector may choose


class Multicast(NamedTuple):
    id: int
    replicas: tuple[tuple[int, int], ...] = ()  # ports, each with its instance


class CloneSession(NamedTuple):
    id: int
    replicas: tuple[tuple[int, int], ...] = ()


Item = Entry | Multicast | CloneSession


class UpdateKind(StrEnum):
    INSERT = "insert"
    MODIFY = "modify"
    DELETE = "delete"


class Update(NamedTuple):
    """To modify a default entry to have no action is to reset it."""

    kind: UpdateKind
    item: Item


class EntryError(InputError):
    """An update that a switch must refuse. `code` names P4Runtime's status; `index` says which update."""

    def __init__(self, cause: str, code: str = "INVALID_ARGUMENT") -> None:
        super().__init__(cause)
        self.code = code
        self.index = 0
