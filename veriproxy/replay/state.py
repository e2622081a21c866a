"""Saves the state that a replay has reached as a snapshot."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from veriproxy.formats.config import CONFIG_NAME, Config
from veriproxy.formats.names import PortNames
from veriproxy.formats.save import format_config, write_folder
from veriproxy.formats.show import format_show
from veriproxy.formats.state import format_state
from veriproxy.model.change import KnowledgeChange, MissChange
from veriproxy.verify.verifier import Verifier

_HEADER = "OFPST_FLOW reply (OF1.3) (xid=0x2):\n"  # tells a switch with no rules from a dump that failed


def save_state(
    verifier: Verifier,
    config: Config,
    names: PortNames,
    folder: Path,
    states: Mapping[str, Sequence[KnowledgeChange | MissChange]] | None = None,
) -> None:
    """Every switch gets a .show file, since its ports need not be those that its remaining rules name."""
    files = {CONFIG_NAME: format_config(config, folder)}
    for switch in verifier.switches:
        files[f"{switch}.flows"] = _HEADER + "".join(f" {rule}\n" for rule in verifier.rules(switch))
        if groups := verifier.groups(switch):
            files[f"{switch}.groups"] = "".join(f"{group}\n" for group in groups)
        datapath_id = config.topology.switches.get(switch)
        files[f"{switch}.show"] = format_show(datapath_id, verifier.ports(switch), names.named(switch))
    files |= {f"{switch}.state": format_state(state) for switch, state in (states or {}).items()}
    write_folder(folder, files)
