"""Three switches, each with a host at port 1, and port 2 joined to the next one's port 3."""

from tests.cli.running import write_files
from veriproxy import Verifier
from veriproxy.formats.config import load_config

NETWORK = """
switches: {s1: 1, s2: 2, s3: 3}
links: [[s1:2, s2:3], [s2:2, s3:3], [s3:2, s1:3]]
hosts:
  h1: {at: s1:1, ip: 10.0.0.1}
  h2: {at: s2:1, ip: 10.0.0.2}
  h3: {at: s3:1, ip: 10.0.0.3}
"""
SWITCHES = ("s1", "s2", "s3")


def configuration(*entries, network=NETWORK):
    return f"{network}invariants:\n" + "".join(f"  - {{{entry}}}\n" for entry in entries)


def verifier(folder, *entries, lines=(), network=NETWORK):
    """With these entries under `invariants`, and the lines of a trace loaded."""
    write_files(folder, {"veriproxy.yaml": configuration(*entries, network=network)})
    config = load_config(folder / "veriproxy.yaml")
    made = Verifier(config.topology, config.policies, plugins=config.plugins)
    made.load(lines)
    return made


def snapshot(folder, config, lines, **more):
    """The snapshot that the lines of a trace lead to."""
    flows = {
        f"{switch}.flows": "OFPST_FLOW reply (OF1.3) (xid=0x2):\n"
        + "".join(line[3:] + "\n" for line in lines if line.startswith(switch))
        for switch in SWITCHES
    }
    return write_files(folder, {"veriproxy.yaml": config, **flows, **more})


def trace(folder, config, lines):
    return write_files(folder, {"veriproxy.yaml": config, "changes": "\n".join(lines) + "\n"}) / "changes"
