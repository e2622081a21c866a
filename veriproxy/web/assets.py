"""The page's files, as they lie in static/."""

from importlib.resources import files
from typing import NamedTuple

_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}


class Asset(NamedTuple):
    content_type: str
    text: str


def read_assets() -> dict[str, Asset]:
    """By file name."""
    return {
        file.name: Asset(_TYPES[suffix], file.read_text("utf-8"))
        for file in files(__package__).joinpath("static").iterdir()
        if (suffix := file.name.rpartition(".")[2]) in _TYPES
    }
