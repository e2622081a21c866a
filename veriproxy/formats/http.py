"""Where the proxy serves HTTP, and the token that it asks for there."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path

from veriproxy.errors import InputError
from veriproxy.formats.addresses import parse_address
from veriproxy.formats.schema import describe
from veriproxy.formats.text import read_lines

TOKEN_VARIABLE = "VERIPROXY_HTTP_TOKEN"
LONGEST_TOKEN = 1024


@dataclass(frozen=True, slots=True)
class HttpAddress:
    """`named` is false for the default, which the proxy does without if it is taken."""

    host: str = "127.0.0.1"
    port: int = 9653
    named: bool = field(default=False, compare=False)

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def parse_http(value: object) -> HttpAddress | None:
    """Reads IP:PORT, a port on loopback, or "off", which gives None."""
    text = str(value).strip().lower() if isinstance(value, str | int) else ""
    if text in ("off", "false", "no"):
        return None
    if value is None or text in ("on", "true", "yes"):
        return HttpAddress()
    found = re.fullmatch(r"(?a)(?:tcp:|http://)?(?:(\[[\w:.%]+\]|[\w.-]{1,253}):)?(\d{1,9})/?", text)
    if not found:
        raise InputError(f"expected IP:PORT, as in 127.0.0.1:9653, or off, not {describe(value)}")
    return HttpAddress(
        *parse_address(f"tcp:{found[1] or HttpAddress().host}:{found[2]}").endpoint, named=True
    )


def read_token(path: Path | None) -> str | None:
    """The token in `path`, else the one in the environment. No error repeats any of it."""
    if path is None:
        place, words = f"${TOKEN_VARIABLE}", os.environ.get(TOKEN_VARIABLE, "").split()
        if not words:
            return None
    else:
        place, words = str(path), []
        for _, line in read_lines(path):
            words += [] if line.lstrip().startswith("#") else line.split()
            if len(words) > 1:
                break
    if len(words) != 1 or not re.fullmatch(rf"[!-~]{{1,{LONGEST_TOKEN}}}", words[0]):
        cause = f"expected a token: one word of at most {LONGEST_TOKEN:,} printable ASCII characters"
        raise InputError(cause, place)
    return words[0]
