"""Reads a P4Info in any of the three forms that p4c writes: text, JSON and binary."""

from pathlib import Path
from typing import Any

from veriproxy.errors import InputError
from veriproxy.formats.text import decode_text
from veriproxy.p4.files import read_bytes


def read_p4info(path: Path) -> Any:
    """The protobuf message. Fields that came with a later P4Runtime are skipped."""
    from finsy.proto import p4i
    from google.protobuf import json_format, message, text_format

    data, info = read_bytes(path), p4i.P4Info()
    try:
        try:
            info.ParseFromString(data)
            if info.tables or info.actions or info.pkg_info.arch:
                return info
        except message.DecodeError:
            pass
        info.Clear()
        text = decode_text(data, str(path))
        if text.lstrip().startswith("{"):
            json_format.Parse(text, info, ignore_unknown_fields=True)
        else:
            text_format.Parse(text, info, allow_unknown_field=True)
    except text_format.ParseError as error:
        place = f"{path}:{error.GetLine()}" if error.GetLine() else str(path)
        raise InputError(f"not a P4Info: {str(error).rpartition(': ')[2][:100]}", place) from None
    except (json_format.ParseError, RecursionError) as error:
        raise InputError(f"not a P4Info: {str(error)[:100]}", str(path)) from None
    if not info.ByteSize():
        raise InputError("not a P4Info: it declares nothing", str(path))
    return info
