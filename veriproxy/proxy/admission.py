"""Who is at a switch's end of a connection, and whether the `allow` list lets it claim a datapath id."""

import asyncio
from collections.abc import Iterable
from dataclasses import dataclass, replace
from hashlib import sha256

from veriproxy.formats.channels import Allowed
from veriproxy.formats.text import excerpt
from veriproxy.openflow.attachment import Peer
from veriproxy.proxy.certificates import read_certificate


@dataclass(frozen=True, slots=True)
class CertifiedPeer(Peer):
    """A peer whose certificate the CA has signed."""

    common_name: str = ""


def peer_of(transport: asyncio.BaseTransport) -> Peer:
    host = host_of(transport)
    if (tls := transport.get_extra_info("ssl_object")) is None:
        return Peer(host)
    names = [value for part in tls.getpeercert()["subject"] for key, value in part if key == "commonName"]
    return CertifiedPeer(host, tls.getpeercert(binary_form=True), names[0] if names else "")


def host_of(transport: asyncio.BaseTransport) -> str:
    return str((transport.get_extra_info("peername") or ["an unknown address"])[0])


class AllowList:
    """A datapath id may have several entries, as while its certificate is being replaced."""

    def __init__(self, entries: Iterable[Allowed]) -> None:
        self._entries: dict[int, list[Allowed]] = {}
        for entry in entries:
            if entry.certificate:
                entry = replace(entry, fingerprint=sha256(read_certificate(entry.certificate)).hexdigest())
            self._entries.setdefault(entry.datapath_id, []).append(entry)

    def __call__(self, datapath_id: int, peer: Peer) -> str | None:
        """Why the peer may not connect as this switch, or None."""
        entries, switch = self._entries.get(datapath_id), f"the datapath id {datapath_id:016x}"
        if not entries:
            return f"{switch} is not under `allow`"
        if any(entry.fingerprint is None and entry.common_name is None for entry in entries):
            return None
        if not isinstance(peer, CertifiedPeer) or peer.certificate is None:
            return f"`allow` asks {switch} for a certificate, and it has connected without TLS"
        fingerprint = sha256(peer.certificate).hexdigest()
        names = (peer.common_name, peer.common_name.partition(" id:")[0])  # ovs-pki adds a unique id
        if any(entry.fingerprint == fingerprint or entry.common_name in names for entry in entries):
            return None
        return (
            f"`allow` gives {switch} another certificate than this one, "
            f"of {excerpt(peer.common_name, 64)} with the fingerprint {fingerprint}"
        )
