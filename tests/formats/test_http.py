"""The `http` key and the token, as people write them."""

import pytest

from veriproxy.errors import InputError
from veriproxy.formats.config import load_config
from veriproxy.formats.http import TOKEN_VARIABLE, HttpAddress, read_token


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "veriproxy.yaml").write_text(text)
        return load_config(tmp_path / "veriproxy.yaml")

    return load


@pytest.mark.parametrize(
    ("text", "address"),
    [
        ("0.0.0.0:80", HttpAddress("0.0.0.0", 80)),
        ('"[::1]:0"', HttpAddress("::1", 0)),
        ("HTTP://Localhost:8000/", HttpAddress("localhost", 8000)),
        ("tcp:127.0.0.1:9653", HttpAddress()),
        ("8000", HttpAddress("127.0.0.1", 8000)),
    ],
)
def test_an_address_is_read_in_its_usual_spellings(load, text, address):
    http = load(f"http: {text}").http
    assert (http, http.named) == (address, True)


def test_http_is_on_loopback_unless_it_is_turned_off(load):
    assert (load("{}").http, load("{}").http.named) == (HttpAddress("127.0.0.1", 9653), False)
    assert load("http: Off").http is load("http: false").http is None


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("localhost", 'expected IP:PORT, as in 127.0.0.1:9653, or off, not "localhost"'),
        ("[1, 2]", "not a list"),
        ("127.0.0.1:70000", "70000 is not a TCP port"),
        ("127.0.0.300:80", '"127.0.0.300" is not an IP address'),
    ],
)
def test_a_bad_address_gives_its_line_and_cause(load, text, cause):
    with pytest.raises(InputError, match=r"veriproxy.yaml:2: http: .*" + cause):
        load(f"settle: 1\nhttp: {text}")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_token_file_outweighs_the_environment_however_it_was_saved(load, tmp_path, monkeypatch, encoding):
    monkeypatch.setenv(TOKEN_VARIABLE, "from-the-environment\n")
    (tmp_path / "token").write_text("# for the proxy\r\n\r\n s3cret \r\n", encoding)
    assert read_token(load("http_token_file: token").http_token_file) == "s3cret"
    assert read_token(None) == "from-the-environment"


@pytest.mark.parametrize("text", ["", "s3cret word", "s3cret\u00e9", "s3cret" * 200])
def test_a_bad_token_is_refused_without_being_shown(tmp_path, text):
    (tmp_path / "token").write_text(text)
    with pytest.raises(InputError, match="token: expected a token") as error:
        read_token(tmp_path / "token")
    assert "s3cret" not in str(error.value)
