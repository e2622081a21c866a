"""A finding as a file: the transitions to take, and what each did, to tell where a replay differs."""

import json
import os
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict, replace
from hashlib import sha256
from pathlib import Path
from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from veriproxy.errors import InputError
from veriproxy.explore.findings.counterexample import Counterexample
from veriproxy.explore.plan import Plan, Traffic
from veriproxy.formats.text import read_text

FORMAT = "veriproxy-finding"
VERSION = 1
MAX_CHARACTERS = 20_000_000

_Count = Annotated[int, Field(ge=0, le=1_000_000)]


class _Model(BaseModel):
    model_config = ConfigDict(frozen=True)


class SavedStep(_Model):
    transition: str
    events: list[str]


class _SavedTraffic(_Model):
    pings: _Count | None = None
    packets: _Count | None = None
    burst: _Count | None = None
    concolic: bool = True


class Saved(_Model):
    format: str = FORMAT
    version: int = VERSION
    invariant: str
    variant: str = ""
    message: str
    app: str  # its name, for people; a replay is told which app to run
    app_digest: str
    setting_digest: str  # of the topology and the scenario
    options: _SavedTraffic
    steps: list[SavedStep]

    @property
    def traffic(self) -> Traffic:
        return Traffic(**self.options.model_dump())


def app_digest(files: Iterable[str | Path]) -> str:
    digests = []
    for file in files:
        with suppress(OSError):
            digests.append(sha256(Path(file).read_bytes()).digest())
    return sha256(b"".join(sorted(digests))).hexdigest()[:16]


def setting_digest(plan: Plan) -> str:
    return sha256(repr((plan.topology, replace(plan.scenario, properties=()))).encode()).hexdigest()[:16]


def record(found: Counterexample, plan: Plan, digest: str) -> Saved:
    return Saved(
        invariant=found.invariant,
        variant=found.variant,
        message=found.message,
        app=plan.app.name,
        app_digest=digest,
        setting_digest=setting_digest(plan),
        options=_SavedTraffic(**asdict(plan.traffic)),
        steps=[
            SavedStep(transition=step.transition, events=list(step.lines))
            for step in (*found.steps, *found.rest)
        ],
    )


def save(found: Counterexample, saved: Saved, folder: Path) -> Counterexample:
    """Writes NAME.json and NAME.mmd. The name comes from the content, so no other finding is replaced."""
    text = json.dumps(saved.model_dump(), indent=1) + "\n"
    stem = re.sub(r"[^\w-]+", "_", f"{Path(saved.app).stem[:40]}-{found.invariant[:40]}", flags=re.ASCII)
    path = folder / f"{stem}-{sha256(text.encode()).hexdigest()[:6]}.json"
    folder.mkdir(parents=True, exist_ok=True)
    for target, content in ((path, text), (path.with_suffix(".mmd"), found.mermaid() + "\n")):
        draft = target.with_name(f".{os.getpid()}-{target.name}")
        try:
            draft.write_text(content, "utf-8")
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    return replace(found, file=path)


def load(path: Path) -> Saved:
    text = read_text(path, MAX_CHARACTERS)
    # An editor or a mail program may have put a title above it, or a fence around it.
    start = found.end() - 1 if (found := re.search(r"^[ \t]*\{", text, re.MULTILINE)) else 0
    try:
        data = json.JSONDecoder().raw_decode(text, start)[0]
    except json.JSONDecodeError as error:
        raise InputError(
            f"not a saved finding, which is JSON: {error.msg}", f"{path}:{error.lineno}"
        ) from None
    except (RecursionError, ValueError):
        raise InputError("not a saved finding: its values are too deep or too long", str(path)) from None
    if not isinstance(data, dict) or data.get("format") != FORMAT:
        raise InputError("not a finding that `veriproxy explore` saved", str(path))
    if data.get("version") not in (VERSION, str(VERSION)):
        version = str(data.get("version"))[:20]
        raise InputError(
            f"its format has version {version}, and this veriproxy reads version {VERSION}", str(path)
        )
    try:
        return Saved.model_validate(data)
    except ValidationError as error:
        first = error.errors()[0]
        key = "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in first["loc"]).lstrip(".")
        raise InputError(first["msg"].lower(), f"{path}: {key}") from None
