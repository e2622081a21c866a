"""The status page as one file that needs no server, for `check --html`."""

import base64
import hashlib
import json
import re
import time
from collections.abc import Mapping, Sequence
from importlib.metadata import version

from veriproxy.formats.snapshot import Snapshot
from veriproxy.verify.browse import RuleCopy
from veriproxy.verify.verdict import Finding
from veriproxy.verify.verifier import Verifier
from veriproxy.web import shapes
from veriproxy.web.assets import Asset, read_assets

MOST_RULES = 200_000  # in the file; the switches share them

# The two forms that the page's modules keep to.
_IMPORT = re.compile(r'^import (\{[^}]*\}) from "\./([\w.-]+)";$', re.MULTILINE)
_EXPORT = re.compile(r"^export ((?:async )?(?:function|class|const) ([\w$]+))", re.MULTILINE)


def standalone_page(
    snapshot: Snapshot, verifier: Verifier, findings: Sequence[Finding], source: str, baseline: str | None
) -> str:
    """`source` and `baseline` are the snapshots as the user named them."""
    names = snapshot.names
    tables = RuleCopy.of(verifier).lines()
    each = MOST_RULES if verifier.rule_count <= MOST_RULES else MOST_RULES // len(tables)
    port_names = {switch: names.named(switch) for switch in verifier.switches}
    data = {
        "status": {
            "version": version("veriproxy"),
            "started": shapes.time_json(time.time()),
            "switches": len(verifier.switches),
            "rules": verifier.rule_count,
            "invariants": shapes.invariants_json(verifier),
            "source": source,
            "baseline": baseline,
            "errors": verifier.errors,
        },
        "network": names.respell_json(shapes.network_json(verifier, snapshot.config.topology, port_names)),
        "violations": [names.respell_json(shapes.violation_json(finding)) for finding in findings],
        "tables": [
            [switch, [names.respell(rule) for rule in rules[:each]]] for switch, rules in tables.items()
        ],
    }
    return _inlined(read_assets(), json.dumps(data, separators=(",", ":")).replace("<", "\\u003c"))


def _inlined(assets: Mapping[str, Asset], data: str) -> str:
    style, script = assets["style.css"].text + assets["map.css"].text, _bundle(assets, "main.js")
    icon = base64.b64encode(assets["icon.svg"].text.encode()).decode()
    policy = (
        f"default-src 'none'; script-src {_hash(script)}; style-src {_hash(style)}; img-src data:; "
        "base-uri 'none'; form-action 'none'; require-trusted-types-for 'script'"
    )
    head, _, rest = assets["index.html"].text.partition("<!-- files -->")
    return (
        f'{head}<meta http-equiv="Content-Security-Policy" content="{policy}">\n'
        f'<link rel="icon" href="data:image/svg+xml;base64,{icon}">\n'
        f"<style>{style}</style>\n"
        f'<script type="application/json" id="data">{data}</script>\n'
        f'<script type="module">{script}</script>{rest.partition("<!-- end -->")[2]}'
    )


def _bundle(assets: Mapping[str, Asset], first: str) -> str:
    """One script in which each module is a function, after those that it imports."""
    parts: dict[str, str] = {}

    def add(name: str) -> None:
        text = assets[name].text
        for _, other in _IMPORT.findall(text):
            if other not in parts:
                add(other)
        exports = ", ".join(exported for _, exported in _EXPORT.findall(text))
        body = _EXPORT.sub(r"\1", _IMPORT.sub(r'const \1 = modules["\2"];', text))
        parts[name] = f'modules["{name}"] = (() => {{\n{body}return {{ {exports} }};\n}})();\n'

    add(first)
    return "const modules = {};\n" + "".join(parts.values())


def _hash(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
