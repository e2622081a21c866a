"""The C extension. A cube is the bytes of a struct vp_cube, and a record those of a struct vp_change."""

from typing import final

WORDS: int
TUNNEL_WORD: int
PIPELINE_WORD: int
# name, alias, OXM name, NXM name, offset, width, wire bytes, format, maskable, index into PREREQUISITES,
# OXM id, NXM id (each a VP_WIRE_ID, or 0)
FIELDS: tuple[tuple[str, str, str, str, int, int, int, str, bool, int, int, int], ...]
ACTIONS: tuple[str, ...]
PREREQUISITES: tuple[tuple[bytes, ...], ...]  # each holds for the packets in any of its cubes

@final
class Set:
    """An immutable set of headers. Equal sets compare and hash equal in constant time."""

    def __new__(cls, cube: bytes) -> Set: ...
    def __and__(self, other: Set, /) -> Set: ...
    def __or__(self, other: Set, /) -> Set: ...
    def __sub__(self, other: Set, /) -> Set: ...
    def __bool__(self) -> bool: ...
    def bound(self) -> bytes:
        """The smallest cube around a set that isn't empty."""
    def pick(self) -> bytes:
        """A cube inside a set that isn't empty; its value is the set's lowest header."""
    def support(self) -> bytes:
        """A cube whose mask has the bits that membership depends on."""
    def given(self, cube: bytes, /) -> Set:
        """The headers that are in the set once the cube's bits are written into them (the cofactor)."""
    def forget(self, cube: bytes, /) -> Set:
        """The set with the bits of the cube's mask left open."""
    def split(self) -> tuple[int, Set, Set] | None:
        """The first bit that matters, and the set given 0 and given 1 there. None if no bit matters."""

class Undecodable(ValueError):
    """A message that every switch must reject, or that the model can't hold. Its text is the cause."""

@final
class Decoder:
    """Turns one connection's OpenFlow messages into records."""

    switch_id: int
    most_rules: int  # with so many in the model, relay() stops at a change that may add one
    def __new__(cls, switch_id: int) -> Decoder: ...
    def decode(self, message: bytes | bytearray | memoryview, /) -> bytes | None:
        """The records of a message that changes forwarding or reports it, and None for any other.

        A flow-removed message is a DELETE_STRICT with its cookie as the filter, whatever its reason. A reply
        that lists rules or groups is an add for each. The messages inside a bundle are not looked at.
        """
    def relay(
        self, engine: Engine, buffer: bytes | bytearray | memoryview, start: int, stop_types: int, /
    ) -> int:
        """Passes a controller's frames from `start`, and commits their changes while those are quiet.

        Returns the offset of the first frame that is incomplete, malformed, undecodable or not quiet, or
        whose type has its bit in `stop_types`. That frame hasn't touched the model.
        """
    def take(self) -> bytes:
        """The records that relay() has committed since the last call."""
    @property
    def passed(self) -> int:
        """How many changes relay() has committed."""

def skip_frames(buffer: bytes | bytearray | memoryview, start: int, stop_types: int, /) -> int:
    """The offset of the first frame from `start` that is incomplete, malformed or of one of `stop_types`."""

def compare_records(left: bytes, right: bytes, /) -> tuple[bytes, bytes, int]:
    """The records only in `left`, those only in `right`, and how many `right` has. Flags don't count."""

def count_records(records: bytes, /) -> int: ...
def timeouts(records: bytes, /) -> set[int]:
    """The idle and hard timeouts that the records have."""

def share_time(wanted: bool, /) -> None:
    """Has long calls let other threads run. Those may then drop sets and walks, but use nothing else here.

    Decoders, the functions on records and frames, and an engine's latencies are the exceptions.
    """

CAUSES: list[str]  # the texts of native/walk/causes.def

@final
class Engine:
    """A network and its watches (native/engine/engine.h). Switches and watches are numbered from 0."""

    def __new__(cls, vlan_limit: int) -> Engine: ...
    @property
    def pending(self) -> bool:
        """Whether any change awaits settling."""
    @property
    def uncertain(self) -> list[int]:
        """The switches that are uncertain, but have rules to go by."""
    @property
    def rule_count(self) -> int: ...
    @property
    def version(self) -> int:
        """Changes whenever the model may have."""
    @property
    def ttl_matters(self) -> bool:
        """Whether a TTL can steer a packet, other than by expiring."""
    @property
    def uses_ttl(self) -> bool:
        """Whether any rule reads a TTL or counts it down, so that a packet needs one to get through."""
    def add_switch(self) -> int: ...
    def add_watch(
        self, match: bytes, suspicion: int, settles: bool, on_rules: bool, exits: list[tuple[int, int]], /
    ) -> int:
        """With `exits` (switch, and port or ANY), it wakes only if packets may leave by one of them."""
    def clear_watches(self) -> None:
        """Removes them all. The next is number 0 again."""
    def set_standing(self, watch: int, packets: Set, /) -> None: ...
    def begin(self, records: bytes, /) -> None:
        """Opens a transaction with these changes. If it raises, the model is as it was."""
    def attempt(self, records: bytes, /) -> bool:
        """Commits these changes as one transaction, if they wake no watch but those that settle."""
    def end(self, commit: bool, /) -> None: ...
    def flip(self) -> None:
        """Moves between the model before the open transaction and after it."""
    def wake(self) -> list[int]:
        """The watches that the open transaction concerns."""
    def region(self) -> Set:
        """A superset of the packets, as they are at any port, whose forwarding the transaction changes."""
    def pieces(
        self, region: Set, suspicion: int, trusting: bool = False, /
    ) -> list[tuple[Set, bool, list[tuple[int, int]]]]:
        """The region in pieces that are quick to walk, less those that the screen clears of `suspicion`.

        Each says whether its packets are all forwarded alike, and may list the only places to walk from.
        With `trusting`, which is for cycles, uncertain switches raise no suspicion of themselves.
        """
    def plain_classes(self, piece: Set, /) -> list[Set]:
        """A piece's equivalence classes, if they need no walk. None then has an unknown fate."""
    def one_of(self, packets: Set, /) -> Set:
        """The first of some packets, with the bits that no rule uses left open."""
    def edits(self) -> bytes:
        """The rules that the open transaction added, as ADDs, and removed, as DELETE_STRICTs, in order."""
    def overlapping(self, record: bytes, /) -> bytes:
        """The rules of a record's table that overlap its match."""
    def unsettle(self, records: bytes, /) -> None:
        """Logs the open transaction for settling."""
    def take_unsettled(self) -> tuple[Set, bytes]:
        """Empties that log. Returns the region of its changes, and the latest of their records."""
    def run(self, records: bytes, offset: int, /) -> tuple[int, int]:
        """Commits quiet changes, and times each. Returns the start and end of the first that isn't quiet."""
    def lap(self) -> None:
        """Ends the timing of the change at which `run` stopped."""
    def add_latency(self, nanoseconds: int, /) -> None: ...
    @property
    def latency_total(self) -> int: ...
    def latencies(self) -> list[tuple[int, int]]:
        """The histogram of those times: each bucket's upper bound in nanoseconds, and its count."""
    def rules(self, switch: int, /) -> bytes: ...
    def groups(self, switch: int, /) -> bytes: ...
    def ports(self, switch: int, /) -> list[tuple[int, int]]:
        """The number and flags of each port that is present."""

# end, port, next node, header, target switch, cause, doubt, optional, history (struct vp_copy)
_Copy = tuple[int, int, int, int, int, int, int, bool, int]

@final
class Walk:
    """The exact forwarding graph of a region (native/walk/walk.h). Too large a one raises MemoryError."""

    def __new__(cls, engine: Engine, region: Set) -> Walk: ...
    def close(self) -> None:
        """Frees it. No set is collected while any walk is open."""
    def classify(
        self, wanted: int, places: list[tuple[int, int]], lazy: bool, by_rule: bool = False, /
    ) -> list[tuple[Set, int]]:
        """Walks from the places, or from all. Returns each class with its start, or 0 if it is for all.

        A region that is one class can be `lazy`: no class is returned, and nodes are walked when asked for.
        With `by_rule`, the packets of a class also match the same rules, and each copy has its history.
        """
    def follow(self, switch: int, port: int, packet: bytes, /) -> int:
        """Walks one packet instead. Returns its start."""
    def has_unknown(self) -> bool: ...
    def matching(self, header: int, match: bytes, /) -> tuple[Set, Set]:
        """The starting packets whose header surely matches on the wire, and those whose header may."""
    def starts(self) -> list[int]: ...
    def place(self, node: int, /) -> tuple[int, int, int, bool]:
        """A node's switch, port and header, and whether the packet came over a link."""
    def branches(self, node: int, packet: bytes, /) -> list[tuple[int, list[_Copy]]]:
        """Each thing that may happen at a node to a packet, given as it started: the doubt and the copies."""
    def explain(self, node: int, packet: bytes, /) -> list[tuple[int, list[_Copy]]]:
        """The same, with each copy's history."""
    def history(self, history: int, /) -> bytes:
        """The records of the rules matched, last first."""
    def header(self, header: int, start: bytes, /) -> bytes:
        """What is known of a header on the wire, for a packet that started in the cube `start`."""

# Of one packet. Its header, and the bits of that which are unknown, are each all the words, big-endian.

def packet_outputs(
    engine: Engine, switch: int, port: int, header: bytes, unknown: bytes, /
) -> tuple[tuple[tuple[int, tuple[tuple[tuple[int, bool, int], ...], ...]], ...], bool] | None:
    """Where a switch may send it, and whether it may recirculate on the way. None if that is unknown.

    There is an entry for that switch, and one for each that a patch port leads to: its id, and its branches.
    A branch has each copy's port, whether the copy is optional, and the index of the next entry, or 0.
    """

def packet_rules(engine: Engine, switch: int, port: int, header: bytes, unknown: bytes, /) -> bytes:
    """The records of the rules that it may match in one switch."""

def packet_changes(engine: Engine, records: bytes, header: bytes, unknown: bytes, /) -> list[bytes]:
    """The records that may bear on it, allowing for all the rewrites that the engine has seen."""

def search_rules(
    engine: Engine,
    filter: bytes,
    drops: bool,
    patterns: tuple[tuple[bytes, bytes], ...],
    after: bytes,
    first_leaf: int,
    leaf_count: int,
    limit: int,
    /,
) -> tuple[list[tuple[bytes, bytes]], int, int, bool]:
    """Runs a struct vp_search (native/engine/browse.h). A pattern is a cube and terms.

    Returns each hit's key and record, the page's `total` and `before`, and whether there are more leaves.
    """

def copy_rules(engine: Engine, /) -> tuple[bytes, bytes, bytes]:
    """The leaves, the action lists and the details, laid out as native/engine/browse.h says."""

def rule_counts(engine: Engine, /) -> list[int]:
    """By switch."""

def setup_records(engine: Engine, /) -> bytes:
    """Every link, and each switch's knowledge and table misses where they differ from a new switch's."""
