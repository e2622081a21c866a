"""`veriproxy replay`: runs a recorded trace through the Verifier, and measures it."""

import json
import os
import sys
from contextlib import ExitStack, closing, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING

import click

from veriproxy.errors import InputError

if TYPE_CHECKING:
    from veriproxy.formats.config import Address
    from veriproxy.replay.source import Trace

_PATH = click.Path(path_type=Path)


@click.command()
@click.argument("path", metavar="TRACE", type=_PATH)
@click.option(
    "-c",
    "--config",
    "config_path",
    metavar="FILE",
    type=_PATH,
    help="The configuration. Default: the veriproxy.yaml beside the trace.",
)
@click.option(
    "--invariant", "invariants", metavar="NAME", multiple=True, help="Run only this one. Repeatable."
)
@click.option(
    "--stop-after", metavar="N", type=click.IntRange(min=0), help="Replay only the first N updates."
)
@click.option("--topology", metavar="FILE", type=_PATH, help="For MRT: a Rocketfuel or GraphML map.")
@click.option(
    "--rib",
    "ribs",
    metavar="FILE",
    type=_PATH,
    multiple=True,
    help="For MRT: the starting table. Repeatable.",
)
@click.option(
    "--prefixes", metavar="N", type=click.IntRange(min=0), help="Take a sample of N prefixes from --rib."
)
@click.option(
    "--seed", metavar="N", type=int, help="For MRT: picks the peers' routers and the sample. Default: 0."
)
@click.option(
    "--through", metavar="tcp:IP:PORT", help="Play switches and controller to a proxy that listens here."
)
@click.option(
    "--controller", metavar="tcp:IP:PORT", help="With --through: where that proxy looks for its controller."
)
@click.option(
    "--switch",
    "aliases",
    metavar="NAME=IP[:PORT]",
    multiple=True,
    help="For a capture: which switch is at this address. Repeatable.",
)
@click.option(
    "--record", metavar="FILE", type=_PATH, help="For a capture: save its changes as text, in this new file."
)
@click.option("--events", metavar="FILE", type=_PATH, help="Append each verdict, as the proxy would.")
@click.option("--save", metavar="SNAPSHOT", type=_PATH, help="Save the final state in this new folder.")
@click.option(
    "--plot", metavar="FILE", type=_PATH, help="Draw latencies and affected classes: .png, .svg or .pdf."
)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def command(
    path: Path,
    config_path: Path | None,
    invariants: tuple[str, ...],
    stop_after: int | None,
    topology: Path | None,
    ribs: tuple[Path, ...],
    prefixes: int | None,
    seed: int | None,
    through: str | None,
    controller: str | None,
    aliases: tuple[str, ...],
    record: Path | None,
    events: Path | None,
    save: Path | None,
    plot: Path | None,
    as_json: bool,
) -> None:
    """Verify a recorded trace one change at a time, and measure it.

    TRACE is a file with a change on each line, a recording from `run --record`, a pcap or pcapng capture of
    control channels, a folder in APKeep's format, or BGP updates in MRT with --topology. The exit status is
    about the violations that stand at the end, and those of a change itself.
    """
    from veriproxy.cli import ExitStatus, _offline, _replay_report
    from veriproxy.formats.history import History
    from veriproxy.formats.recording import write_recording
    from veriproxy.formats.save import check_destination
    from veriproxy.replay.bgp import BgpSetup
    from veriproxy.replay.events import EventLog
    from veriproxy.replay.play import Player
    from veriproxy.replay.plot import check_plot, draw
    from veriproxy.replay.progress import progress_bar
    from veriproxy.replay.run import peak_rss_mb, replay, start_verifier
    from veriproxy.replay.source import choose_policies, is_capture, is_history, open_history, open_trace
    from veriproxy.replay.state import save_state

    if topology is None and (ribs or seed is not None):
        raise click.UsageError("--rib and --seed are for MRT, which needs --topology too.")
    if prefixes is not None and not ribs:
        raise click.UsageError("--prefixes limits the starting table, so it needs --rib.")
    if controller is not None and through is None:
        raise click.UsageError("--controller is where a proxy connects to, so it needs --through.")
    proxy_address, controller_address = _address(through, "--through"), _address(controller, "--controller")
    if save is not None:
        check_destination(save)
    if plot is not None:
        check_plot(plot)
    bgp = None if topology is None else BgpSetup(topology, ribs, seed or 0, prefixes)
    lived = bgp is None and is_history(path)
    if aliases and os.path.exists(path) and not is_capture(path):
        raise click.UsageError("--switch is for packet captures.")
    if record is not None and os.path.exists(path) and not lived:
        raise click.UsageError("--record is for packet captures and recordings.")
    if record is not None and os.path.lexists(record):
        raise InputError("it exists already; --record needs a new file", str(record))
    if events is not None and through is not None:
        raise click.UsageError("With --through the verdicts are the proxy's, so give --events to that.")
    if events is not None and os.path.exists(events) and os.path.exists(path) and events.samefile(path):
        raise InputError("this is the trace itself", "--events")
    if lived and through is not None:
        raise click.UsageError("--through can't send a recording or a capture, which have more than changes.")
    trace: Trace | History
    course, states, doubted = None, None, False
    with redirect_stdout(sys.stderr), progress_bar() as meter, ExitStack() as files:  # a plugin may print
        trace, config = (
            open_history(path, config_path, aliases, meter)
            if lived
            else open_trace(path, config_path, bgp, meter)
        )
        config = choose_policies(config, invariants)
        listener = files.enter_context(closing(EventLog(events, trace.names))).verdict if events else None
        if isinstance(trace, History):
            if record is not None:
                write_recording(trace, record)
            player = Player(trace, config)
            result = player.play(stop_after, listener, meter, count_classes=plot is not None)
            verifier, config, course, rules = player.verifier, player.config, player.course, 0
            states, doubted = player.states, bool(trace.doubts)
            _offline.warn_if_unlinked(config.topology)
            senders = {step.controller for step in trace.steps if step.controller}
            _offline.warn_if_sender_needed(config.policies, senders)
            _replay_report.warn_of_history(path, trace, course)
        else:
            verifier = start_verifier(trace, config, meter)
            _offline.warn_if_unlinked(config.topology)
            _offline.warn_if_sender_needed(config.policies)
            rules, classes = verifier.rule_count, plot is not None
            if proxy_address is None:
                result = replay(
                    trace, verifier, stop_after, meter=meter, count_classes=classes, listener=listener
                )
            else:
                from veriproxy.replay.through import Through

                through_proxy = Through(trace, verifier, config, proxy_address, controller_address)
                result = through_proxy.replay(stop_after, meter=meter, count_classes=classes)
    report = _replay_report.Report(trace, result, rules, peak_rss_mb(), proxy_address is not None, course)
    try:
        if save is not None:
            save_state(verifier, config, trace.names, save, states)
        if plot is not None:
            draw(result, path.resolve().name, report.noun, plot)
    finally:  # a full disk doesn't cost the figures, nor a closed pipe the files
        if as_json:
            click.echo(json.dumps(report.json()))
        else:
            report.echo()
    status = _offline.status((*result.violations, *result.first_passing), result.errors)
    raise SystemExit(status or (ExitStatus.UNDECIDED if doubted else ExitStatus.OK))


def _address(text: str | None, flag: str) -> "Address | None":
    from veriproxy.formats.addresses import parse_plain_address

    try:
        return None if text is None else parse_plain_address(text)
    except InputError as error:
        raise error.at(flag) from None
