"""Certificates from ovs-pki, which keeps one authority for switches and one for controllers."""

import ssl
import subprocess
from dataclasses import dataclass
from pathlib import Path

from veriproxy.lab.ovs import find_program


@dataclass(frozen=True)
class Pki:
    folder: Path

    @classmethod
    def create(cls, folder, *, switches, controllers):
        pki = cls(folder)
        pki._run("init", "--force")
        for kind, names in (("switch", switches), ("controller", controllers)):
            for name in names:
                pki._run("req+sign", name, kind)
        return pki

    def key(self, name):
        return self.folder / f"{name}-privkey.pem"

    def certificate(self, name):
        return self.folder / f"{name}-cert.pem"

    def authority(self, kind):
        return self.folder / "pki" / f"{kind}ca" / "cacert.pem"

    def files(self, name, peers):
        """The three, in the order of `ovs-vsctl set-ssl`. `peers` is "switch" or "controller"."""
        return str(self.key(name)), str(self.certificate(name)), str(self.authority(peers))

    def yaml(self, name, peers):
        return "private_key: {}, certificate: {}, ca_cert: {}".format(*self.files(name, peers))

    def context(self, name, peers):
        """For a switch that connects, or a controller that accepts."""
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if peers == "switch" else ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname, context.verify_mode = False, ssl.CERT_REQUIRED
        context.load_verify_locations(self.authority(peers))
        if name:
            context.load_cert_chain(self.certificate(name), self.key(name))
        return context

    def resigned(self, name, days):
        """Another certificate for a controller's key, which ends so many days from now."""
        path, authority = self.folder / f"{name}-{days}.pem", self.authority("controller")
        signer = ("-CA", authority, "-CAkey", authority.parent / "private" / "cakey.pem", "-set_serial", "99")
        self.call(
            "openssl", "x509", "-req", "-in", f"{name}-req.pem", *signer, "-days", str(days), "-out", path
        )
        return path

    def call(self, *command):
        subprocess.run(command, cwd=self.folder, check=True, capture_output=True, timeout=120)

    def _run(self, *arguments):
        places = (f"--dir={self.folder / 'pki'}", f"--log={self.folder / 'pki.log'}")
        self.call(find_program("ovs-pki"), *places, *arguments)
