"""The `veriproxy` command. Each public module here is a subcommand, and calls it `command`."""

import io
import os
import pkgutil
import signal
import sys
from enum import IntEnum
from importlib import import_module

import click

from veriproxy.errors import InputError
from veriproxy.report.escape import printable


class ExitStatus(IntEnum):
    """What a command's exit status says."""

    OK = 0
    VIOLATION = 1  # or a fault
    BAD_INPUT = 2
    UNDECIDED = 3  # nothing is violated, but something could not be decided


class _Commands(click.Group):
    """Imports only the subcommand that runs, and turns its errors into messages."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted(m.name for m in pkgutil.iter_modules(__path__) if not m.name.startswith("_"))

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.list_commands(ctx):
            return None
        command: click.Command = import_module(f"{__name__}.{cmd_name}").command
        return command

    def invoke(self, ctx: click.Context) -> object:
        # click would end an interrupted command with status 1, which here means a violation.
        try:
            return super().invoke(ctx)
        except InputError as error:
            click.echo("\n".join(map(printable, str(error).split("\n"))), err=True)
            ctx.exit(ExitStatus.BAD_INPUT)
        except KeyboardInterrupt:
            ctx.exit(128 + signal.SIGINT)
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # for the flush at exit
            ctx.exit(128 + signal.SIGPIPE)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="veriproxy", message="veriproxy %(version)s")
def main() -> None:
    """Verify each OpenFlow rule change before the switch sees it."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for names that the locale can't spell
