"""Reads PEM files into TLS contexts, and says what is wrong with a file before any peer meets it.

As in Open vSwitch, a peer must show a certificate that the CA has signed, and its name is not looked at.
"""

import os
import re
import ssl
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from veriproxy.errors import InputError
from veriproxy.formats.addresses import Address
from veriproxy.formats.channels import Credentials, NamedFile
from veriproxy.formats.text import read_text

EXPIRY_WARNING = 30  # days
_MAX_CHARACTERS = 1 << 20
_NO_CHECK_TIME = 0x200000  # OpenSSL's X509_V_FLAG_NO_CHECK_TIME
_BEGIN = re.compile(r"-----BEGIN ([A-Z0-9 ]+)-----")


def context_for(
    address: Address, files: Credentials, server: bool, warn: Callable[[str], None]
) -> ssl.SSLContext:
    """For connections at `address`. Towards a controller, a certificate of the proxy's own is optional."""
    needs_own = server or files.private_key or files.certificate
    keys = ["private_key", "certificate", "ca_cert"] if needs_own else ["ca_cert"]
    if missing := [key for key in keys if getattr(files, key) is None]:
        flags = ", ".join("--" + key.replace("_", "-") for key in missing)
        raise InputError(f"{address} needs {', '.join(missing)} under `ssl` (or {flags})")
    assert files.ca_cert
    context = _context(server)
    with _blame(files.ca_cert):
        context.load_verify_locations(cadata="".join(_certificates(files.ca_cert)))
        if authorities := context.get_ca_certs():  # one that is in date will do
            _check_dates(max(authorities, key=_standing), files.ca_cert, warn)
    if files.private_key and files.certificate:
        with _blame(files.certificate):
            chain = _certificates(files.certificate)
        with _blame(files.private_key), _in_a_file(_private_key(files.private_key) + "".join(chain)) as path:
            _load(context, path, files.certificate)
            details = _details(path, chain[0], server)
        with _blame(files.certificate):
            if details:
                _check_dates(details, files.certificate, warn)
    return context


def read_certificate(file: NamedFile) -> bytes:
    """The first in the file, in DER."""
    with _blame(file):
        return ssl.PEM_cert_to_DER_cert(_certificates(file)[0])


def read_pem(files: Credentials) -> tuple[bytes | None, bytes | None, bytes | None]:
    """The key, the chain and the authorities, for a library with TLS of its own. Use `context_for` first."""
    return (
        _private_key(files.private_key).encode() if files.private_key else None,
        "".join(_certificates(files.certificate)).encode() if files.certificate else None,
        "".join(_certificates(files.ca_cert)).encode() if files.ca_cert else None,
    )


def _context(server: bool) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if server else ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    context.verify_mode = ssl.CERT_REQUIRED
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    # Every connection shows its certificate, once.
    context.options |= ssl.OP_NO_TICKET | ssl.OP_NO_RENEGOTIATION
    if server:
        context.num_tickets = 0
    return context


@contextmanager
def _blame(file: NamedFile) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise (error if error.place else error.at(str(file.path))).at(file.place) from None


def _blocks(file: NamedFile, label: str) -> list[str]:
    """Those whose label ends so, without what surrounds them: ovs-pki puts a description first."""
    if os.path.exists(file.path) and not os.path.isfile(file.path):
        raise InputError("it is not a regular file")
    if file.path.name == "none" and not os.path.exists(file.path):
        raise InputError("the proxy always verifies its peers, so this must be a file")
    blocks: list[list[str]] = []
    inside = False
    for line in read_text(file.path, _MAX_CHARACTERS).splitlines():
        if begin := _BEGIN.fullmatch(line := line.strip()):
            inside = begin[1].endswith(label)
            blocks += [[]] if inside else []
        if inside and line:
            blocks[-1].append(line + "\n")
            inside = not line.startswith("-----END")
    if not blocks:
        raise InputError(f'it holds no {label.lower()} in PEM form ("-----BEGIN {label}-----")')
    return ["".join(block) for block in blocks]


def _certificates(file: NamedFile) -> list[str]:
    blocks = _blocks(file, "CERTIFICATE")
    try:
        for block in blocks:
            ssl.PEM_cert_to_DER_cert(block)
            _context(False).load_verify_locations(cadata=block)
    except (ssl.SSLError, ValueError, TypeError):
        raise InputError("a certificate in it is damaged") from None
    return blocks


def _private_key(file: NamedFile) -> str:
    key = _blocks(file, "PRIVATE KEY")[0]
    if re.search("BEGIN ENCRYPTED|Proc-Type:.*ENCRYPTED", key):
        raise InputError(
            "the key is encrypted, and the proxy can't ask for a passphrase; "
            "remove it with `openssl pkey -in FILE -out NEW`"
        )
    return key


def _load(context: ssl.SSLContext, path: str, certificate: NamedFile) -> None:
    try:
        context.load_cert_chain(path, password="")
    except ssl.SSLError as error:
        if error.reason in ("KEY_VALUES_MISMATCH", "KEY_TYPE_MISMATCH", "NO_CERTIFICATE_ASSIGNED"):
            raise InputError(f"it is not the key of the certificate in {certificate.path}") from None
        if error.reason and error.reason.endswith(("TOO_SMALL", "TOO_WEAK")):
            why = error.reason.lower().replace("_", " ")
            raise InputError(f"OpenSSL refuses it or {certificate.path} as too weak ({why})") from None
        raise InputError("the key in it is damaged") from None


@contextmanager
def _in_a_file(text: str) -> Iterator[str]:
    """The ssl module takes a key only by a file's name. Where it can be, that file is in memory."""
    if hasattr(os, "memfd_create") and os.path.isdir("/proc/self/fd"):
        with open(os.memfd_create("key"), "w", encoding="utf-8") as file:
            print(text, file=file, flush=True)
            yield f"/proc/self/fd/{file.fileno()}"
    else:
        with tempfile.NamedTemporaryFile("w", encoding="utf-8") as named:
            print(text, file=named, flush=True)
            yield named.name


def _details(path: str, certificate: str, server: bool) -> Mapping[str, Any] | None:
    """The ssl module decodes only a peer's certificate, so two contexts shake hands in memory."""
    own, peer = _context(server), _context(not server)
    own.verify_mode = ssl.CERT_NONE
    peer.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN | _NO_CHECK_TIME
    peer.load_verify_locations(cadata=certificate)
    there, back = ssl.MemoryBIO(), ssl.MemoryBIO()
    with suppress(ssl.SSLError, ValueError):  # a real peer will say what else is wrong with it
        for context in (own, peer):
            context.load_cert_chain(path, password="")
        ends = own.wrap_bio(back, there, server), peer.wrap_bio(there, back, not server)
        for end in ends * 4:
            with suppress(ssl.SSLWantReadError):
                end.do_handshake()
        return ends[1].getpeercert()
    return None


def _dates(details: Mapping[str, Any]) -> tuple[int, int]:
    return ssl.cert_time_to_seconds(details["notBefore"]), ssl.cert_time_to_seconds(details["notAfter"])


def _standing(details: Mapping[str, Any]) -> tuple[bool, int]:
    start, end = _dates(details)
    return start <= time.time() <= end, end


def _check_dates(details: Mapping[str, Any], file: NamedFile, warn: Callable[[str], None]) -> None:
    (start, end), now = _dates(details), time.time()
    if now > end:
        raise InputError(f"the certificate expired on {_day(end)}")
    if now < start:
        raise InputError(f"the certificate is not valid until {_day(start)}; is the clock right?")
    if end - now < EXPIRY_WARNING * 86400:
        warn(f"{file.path}: the certificate expires on {_day(end)}")


def _day(seconds: int) -> str:
    return time.strftime("%Y-%m-%d at %H:%M UTC", time.gmtime(seconds))
