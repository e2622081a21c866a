"""Files read the same however they were saved."""

import pytest

from veriproxy.errors import InputError
from veriproxy.formats.text import MAX_LINE, excerpt, read_text

TEXT = "# a file saved in Zürich\nin_port=1 actions=drop\n"


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_and_line_ends_make_no_difference(tmp_path, encoding, end):
    (tmp_path / "f").write_bytes(TEXT.replace("\n", end).encode(encoding))
    assert read_text(tmp_path / "f") == TEXT


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"\x1f\x8b\x08\x00\x00", "f:1: this is not a text file"),
        (TEXT.encode("utf-16")[:-1], "starts as UTF-16 text but is damaged"),
        (b"x" * (MAX_LINE + 1), "f:1: the line is over"),
        (b"x\n" * 100, "over the limit of 100 characters"),
    ],
    ids=["binary", "cut off", "long line", "large"],
)
def test_what_is_not_a_readable_text_is_refused(tmp_path, content, cause):
    (tmp_path / "f").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read_text(tmp_path / "f", limit=100)


def test_a_missing_file_is_an_input_error(tmp_path):
    with pytest.raises(InputError, match="gone: can't read it: No such file"):
        read_text(tmp_path / "gone")


def test_an_excerpt_is_short_and_inert():
    assert excerpt("a\x1b[2Jbcdef", 6) == '"a\\x1b[2Jb..."'
