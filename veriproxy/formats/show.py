"""Reads and writes what `ovs-ofctl show` says: a switch's datapath id and its ports."""

import re
from collections.abc import Iterator, Mapping

from veriproxy.errors import InputError
from veriproxy.formats.ports import port_number
from veriproxy.formats.text import excerpt
from veriproxy.model.topology import PortFlag, port_name

_CONFIG = {
    "PORT_DOWN": PortFlag.ADMIN_DOWN,
    "NO_RECV": PortFlag.NO_RECV,
    "NO_FLOOD": PortFlag.NO_FLOOD,
    "NO_FWD": PortFlag.NO_FWD,
    "NO_PACKET_IN": PortFlag.NO_PACKET_IN,
}
_BLOCKED = PortFlag.NO_RECV | PortFlag.NO_FWD  # by spanning tree
_WORDS = {
    **_CONFIG,
    "LINK_DOWN": PortFlag.LINK_DOWN,
    **dict.fromkeys(("BLOCKED", "STP_BLOCK", "STP_LEARN"), _BLOCKED),
    **dict.fromkeys(("0", "LIVE", "NO_STP", "NO_RECV_STP", "STP_LISTEN", "STP_FORWARD"), PortFlag(0)),
}

_PORT = re.compile(r"(?i)(\d+|LOCAL)\((.*)\)(?::\s*addr:.*|:)")
_DETAIL = re.compile(
    r"(?i)(?:n_tables|capabilities|current|advertised|supported|peer|speed|addr64|auxiliary_id)\s*:.*"
    r"|actions:(?: +[a-z_]+)*"
)


class ShowReader:
    """Takes the output a line at a time."""

    def __init__(self) -> None:
        self.datapath_id: int | None = None
        self.flags: dict[int, PortFlag] = {}
        self.names: dict[int, str] = {}
        self.seen = False  # whether there was any such output; if so, `flags` has every port
        self._port: int | None = None

    @staticmethod
    def is_port(text: str) -> bool:
        """Whether a port's description starts on this line."""
        return bool(_PORT.fullmatch(text))

    def read(self, text: str) -> bool:
        """Takes a line if it is one of `show`, and says whether it was."""
        if found := re.search(r"(?i)^OFPT_FEATURES_REPLY.* dpid:([0-9a-f]{1,16})\b", text):
            if self.datapath_id not in (None, int(found[1], 16)):
                raise InputError("this is a second switch; save one switch in each file")
            self.datapath_id = int(found[1], 16)
        elif found := _PORT.fullmatch(text):
            self._port = port_number(found[1])
            assert self._port is not None
            self.flags[self._port] = PortFlag.PRESENT
            self.names[self._port] = found[2]
        elif self._port is not None and (found := re.fullmatch(r"(?i)(?:config|state)\s*:(.*)", text)):
            for word in found[1].upper().split():
                if word not in _WORDS and not word.startswith("0X"):
                    raise InputError(f"{excerpt(word)} is not a port's state or configuration")
                self.flags[self._port] |= _WORDS.get(word, PortFlag(0))
        elif text.upper().startswith("OFPST_PORT_DESC"):
            pass
        elif not self.seen:
            return False
        elif not _DETAIL.fullmatch(text):
            if re.match(r"(?i)(?:\d+|LOCAL) ?\(|(?:config|state)\s*:", text):
                raise InputError(f"can't read the port in {excerpt(text)}")
            return False
        self.seen = True
        return True


def format_show(datapath_id: int | None, flags: Mapping[int, PortFlag], names: Mapping[int, str]) -> str:
    """The parts of the output that ShowReader uses."""

    def lines() -> Iterator[str]:
        if datapath_id is not None:
            yield f"OFPT_FEATURES_REPLY (OF1.3) (xid=0x2): dpid:{datapath_id:016x}"
        yield "OFPST_PORT_DESC reply (OF1.3) (xid=0x3):"
        for number, state in sorted(flags.items()):
            if state & PortFlag.PRESENT:
                config = " ".join(word for word, flag in _CONFIG.items() if state & flag)
                yield f" {port_name(number)}({names.get(number, '')}): addr:00:00:00:00:00:00"
                yield f"     config:     {config or 0}"
                yield f"     state:      {'LINK_DOWN' if state & PortFlag.LINK_DOWN else 0}"

    return "".join(line + "\n" for line in lines())
