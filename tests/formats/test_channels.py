"""The keys `channels`, `ssl` and `allow`."""

from pathlib import Path

import pytest

from veriproxy.errors import InputError
from veriproxy.formats.addresses import parse_listening_address, parse_plain_address
from veriproxy.formats.channels import Allowed, Credentials, NamedFile
from veriproxy.formats.config import load_config


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def written(text):
        Path("veriproxy.yaml").write_text(text)
        return load_config(None)

    return written


def files(*names):
    return Credentials(*(name and NamedFile(Path(name)) for name in names))


@pytest.mark.parametrize(
    ("text", "meaning"),
    [
        ("SSL:127.0.0.1", "ssl:127.0.0.1:6653"),
        ("pssl:6633:127.0.0.1", "ssl:127.0.0.1:6633"),
        ("pssl:127.0.0.1:6633", "ssl:127.0.0.1:6633"),
        ("pssl:6633:[::1]", "ssl:[::1]:6633"),
        ("pssl:", "ssl:0.0.0.0:6653"),
        ("ptcp:6633", "tcp:0.0.0.0:6633"),
    ],
)
def test_a_listening_address_may_be_spelt_as_in_open_vswitch(text, meaning):
    assert str(parse_listening_address(text)) == meaning


def test_commands_without_certificates_refuse_tls():
    with pytest.raises(InputError, match="only the proxy speaks TLS"):
        parse_plain_address("ssl:127.0.0.1:1")


def test_a_channel_takes_the_shared_files_that_it_does_not_name_itself(load):
    first, second = load("""
ssl: {private_key: k, certificate: c, ca_cert: a, controller: {ca_cert: far}}
channels:
  - {listen: "ssl:127.0.0.1:1"}
  - {listen: "ssl:127.0.0.1:2", ssl: {ca_cert: b, controller: {certificate: d}}}
""").channels
    assert (first.ssl, first.controller_ssl) == (files("k", "c", "a"), files(None, None, "far"))
    assert (second.ssl, second.controller_ssl) == (files("k", "c", "b"), files(None, "d", "far"))


def test_allow_takes_names_and_datapath_ids_with_or_without_a_certificate(load):
    allow = load(f"""
switches: {{s1: 1}}
allow:
  - s1
  - 0000000000000010
  - {{switch: 0x3, certificate: s3.pem}}
  - {{switch: 4, fingerprint: "sha256 Fingerprint={":".join(["AB"] * 32)}"}}
  - {{switch: 5, common_name: 5}}
""").allow
    assert allow == (
        Allowed(1),
        Allowed(16),
        Allowed(3, NamedFile(Path("s3.pem"))),
        Allowed(4, fingerprint="ab" * 32),
        Allowed(5, common_name="5"),
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("channels: [{controller: 'pssl:1'}]", 'channels[0].controller: "pssl:1" is not an address to conn'),
        ("channels: [{listen: 'ssl:127.0.0.1:6653'}]", "channels[0].controller: tcp:127.0.0.1:6653 is where"),
        ("ssl: {private-key: k}", 'ssl.private-key: unknown key (did you mean "private_key"?)'),
        ("ssl: {controller: {cacert: k}}", 'ssl.controller.cacert: unknown key (did you mean "ca_cert"?)'),
        ("channels: [{ssl: {cacert: k}}]", 'channels[0].ssl.cacert: unknown key (did you mean "ca_cert"?)'),
        ("allow:", "allow: expected a list, not an empty value"),
        ("allow: [{switch: 1, certificate: }]", "allow[0].certificate: expected a name, not an empty value"),
        ("{switches: {sw1: 1}, allow: [sw11]}", 'allow[0].switch: no switch is named "sw11" (did you mean'),
        ("{switches: {s1: }, allow: [s1]}", "allow[0].switch: s1 has no datapath id"),
        ("allow: [010]", 'allow[0].switch: "010" is not a datapath id'),
        ("allow: [{switch: 1, fingerprint: ab}]", 'allow[0].fingerprint: "ab" is not a SHA-256 fingerprint'),
        ("allow: [{switch: 1, certificate: a, common_name: b}]", "allow[0]: give only one of"),
    ],
)
def test_an_error_names_the_key_and_the_cause(load, text, message):
    with pytest.raises(InputError) as error:
        load(text)
    assert str(error.value).startswith("veriproxy.yaml:1: " + message)
