"""Options that several commands share."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

if TYPE_CHECKING:
    from veriproxy.formats.channels import Credentials

_Command = TypeVar("_Command", bound=Callable[..., None])
_PEM_FLAGS = ("private-key", "certificate", "ca-cert")


def file_option(*names: str, help: str) -> Callable[[_Command], _Command]:
    return click.option(*names, type=click.Path(path_type=Path, readable=False), metavar="FILE", help=help)


def pem_files(flags: Mapping[str, Any], prefix: str) -> "Credentials":
    from veriproxy.formats.channels import Credentials, NamedFile

    paths = {prefix + name: flags[(prefix + name).replace("-", "_")] for name in _PEM_FLAGS}
    return Credentials(*(path and NamedFile(path, f"--{name}") for name, path in paths.items()))
