"""Who may ask."""

from base64 import b64encode

import pytest

from veriproxy.web.guard import Guard, Refusal


def status(guard, **headers):
    try:
        guard.check({name.replace("_", "-"): value for name, value in headers.items()})
    except Refusal as refusal:
        return refusal.status
    return 200


@pytest.mark.parametrize(
    "host", ["localhost", "LOCALHOST.:80", "127.0.0.1:9653", "[::1]:1", "my-laptop:9653"]
)
def test_loopback_answers_to_its_own_names_on_any_port(host):
    assert status(Guard("my-laptop", loopback=True), Host=host) == 200


@pytest.mark.parametrize(
    "host", ["example.com", "localhost.example.com", "127.0.0.1.example.com", "a@localhost", "192.0.2.1", ""]
)
def test_loopback_refuses_a_foreign_host_even_with_the_token(host):
    assert status(Guard("127.0.0.1", True, "t"), Host=host, Authorization="Bearer t") == 403


@pytest.mark.parametrize(
    ("authorization", "expected"),
    [
        ("Bearer s3cret:x", 200),
        ("bearer  s3cret:x ", 200),
        ("Basic " + b64encode(b"anyone:s3cret:x").decode(), 200),
        ("Basic " + b64encode(b"s3cret:x").decode(), 401),
        ("Bearer s3cret", 401),
        ("Bearer \udcff", 401),
        ("Basic \u00e9", 401),
        ("s3cret:x", 401),
        ("", 401),
    ],
)
def test_another_address_takes_any_host_but_only_the_token(authorization, expected):
    guard = Guard("0.0.0.0", False, "s3cret:x")
    assert status(guard, Host="proxy.example.com", Authorization=authorization) == expected
    assert "s3cret" not in repr(guard)


def test_another_site_may_link_to_the_page_but_not_load_from_it():
    guard = Guard("127.0.0.1", loopback=True)
    assert status(guard, Sec_Fetch_Site="cross-site", Sec_Fetch_Dest="document") == 200
    assert status(guard, Sec_Fetch_Site="cross-site", Sec_Fetch_Dest="image") == 403
