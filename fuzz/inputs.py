"""The saved inputs: for each target a text file, with a name and an input in base64 on each line."""

from base64 import b64decode, b64encode
from collections.abc import Iterable, Mapping
from hashlib import sha1
from pathlib import Path

TARGETS = ("wire", "engine", "bare", "sets")
CORPUS = Path(__file__).parent / "corpus"
SWEEPS = Path(__file__).parent / "sweeps"  # each of their allocations is made to fail in turn
REGRESSIONS = Path(__file__).parent / "regressions"


def read(folder: Path, target: str) -> dict[str, bytes]:
    path = folder / f"{target}.txt"
    lines = path.read_text().splitlines() if path.exists() else []
    return {name: b64decode(text) for name, text in map(str.split, lines)}


def write(folder: Path, target: str, inputs: Mapping[str, bytes]) -> None:
    lines = (f"{name} {b64encode(inputs[name]).decode()}\n" for name in sorted(inputs))
    folder.mkdir(exist_ok=True)
    (folder / f"{target}.txt").write_text("".join(lines))


def named(inputs: Iterable[bytes]) -> dict[str, bytes]:
    """For inputs that have no story to be named after."""
    return {sha1(one).hexdigest()[:8]: one for one in inputs}


def as_files(inputs: Mapping[str, bytes], folder: Path) -> list[Path]:
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in inputs.items():
        (folder / name).write_bytes(content)
    return [folder / name for name in inputs]
