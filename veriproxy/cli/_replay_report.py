"""What `replay` prints at its end, as text or as JSON."""

from dataclasses import dataclass, fields
from pathlib import Path

import click

from veriproxy.cli import _offline
from veriproxy.cli._offline import counted
from veriproxy.formats.history import History, format_time
from veriproxy.formats.mrt import MrtFile
from veriproxy.replay.bgp import BgpTrace
from veriproxy.replay.play import Course, Moment
from veriproxy.replay.run import Result
from veriproxy.replay.source import Trace
from veriproxy.report.escape import printable
from veriproxy.report.text import format_finding, format_resolved
from veriproxy.verify.verdict import Finding


@dataclass(frozen=True, slots=True)
class Report:
    trace: Trace | History
    result: Result
    starting_rules: int
    peak_rss_mb: float
    through: bool  # a proxy judged the updates
    course: Course | None = None  # for a History

    @property
    def noun(self) -> str:
        """What one transaction is."""
        return "FIB change" if isinstance(self.trace, BgpTrace) else "update"

    def json(self) -> dict[str, object]:
        trace, result = self.trace, self.result
        times = ("mean_us", "p50_us", "p99_us", "p9999_us", "max_us", "settle_us")
        keys: dict[str, object] = {
            "updates": result.updates,
            **{key: round(getattr(result, key), 3) for key in times},
            "peak_rss_mb": round(self.peak_rss_mb, 1),
            "starting_rules": self.starting_rules,
            "blocked": result.blocked,
            "transient": result.passing,
            "errors": result.errors,
        }
        if isinstance(trace, BgpTrace):
            keys["bgp"] = {
                "updates": trace.bgp_updates,
                "mean_us": round(self._mean_us(trace.bgp_updates), 3),
                "routers": len(trace.switches),
                "links": len(trace.links) // 2,
                "peers": len(trace.rib.peers),
                "starting_prefixes": len(trace.rib),
                "files": [_file_json(file) for file in trace.files],
            }
        if isinstance(trace, History) and self.course:
            own = {"differing": self.course.differing} if trace.has_verdicts else {}
            keys["capture" if "packets" in trace.counts else "recording"] = {
                **trace.counts,
                **own,
                "cut_off": trace.cut_off,
                "notes": trace.notes,
                "doubts": trace.doubts,
            }
        return keys | {"violations": _offline.findings_json(result.violations, trace.names)}

    def echo(self) -> None:
        trace, result = self.trace, self.result
        _offline.echo_findings(result.first_blocked, trace.names, blocked=True)
        _offline.echo_findings(result.first_passing, trace.names)
        if self.course:
            _echo_course(self.course)
        else:
            _offline.echo_resolved(result.first_resolved, result.resolved)
        _offline.echo_findings(result.violations, trace.names)
        if isinstance(trace, History) and "packets" in (counts := trace.counts):
            nouns = {"packets": "packet", "connections": "connection", "flow_mods": "FlowMod", "gaps": "gap"}
            found = f"; {counted(counts['links_found'], 'link')} found" if counts["links_found"] else ""
            click.echo(", ".join(counted(counts[key], noun) for key, noun in nouns.items()) + found)
        if isinstance(trace, BgpTrace):
            for file in trace.files:
                click.echo(_file_text(file))
            click.echo(
                f"{counted(len(trace.switches), 'router')}, {counted(len(trace.links) // 2, 'link')}, "
                f"{counted(len(trace.rib.peers), 'peer')}; "
                f"{counted(self.starting_rules, 'rule')} at the start\n"
                f"{counted(trace.bgp_updates, 'BGP update')}; "
                f"microseconds each: mean {self._mean_us(trace.bgp_updates):.2f}"
            )
        resolved = f"; {counted(result.resolved, 'violation')} resolved on the way"
        refused = "rejected" if isinstance(trace, History) and not trace.has_verdicts else "blocked"
        doubted = (
            "; but not everything could be verified" if isinstance(trace, History) and trace.doubts else ""
        )
        settling = f"settling once after the last: {result.settle_us:,.0f} microseconds, in the mean only\n"
        click.echo(
            f"{counted(result.updates, self.noun)}, {result.blocked:,} {refused}"
            f"{' by the proxy; times are round trips through it' if self.through else resolved}\n"
            f"microseconds each: mean {result.mean_us:.2f}, median {result.p50_us:.2f}, "
            f"99% {result.p99_us:,.2f}, 99.99% {result.p9999_us:,.0f}, most {result.max_us:,.0f}; "
            f"peak memory {self.peak_rss_mb:.0f} MB\n"
            f"{'' if self.through else settling}"
            f"at the end: {_offline.summary(result.violations)}{doubted}"
        )
        if result.passing:
            click.echo(f"on the way: {counted(result.passing, 'alarm')} about a change itself")
        _offline.echo_errors(result.errors)

    def _mean_us(self, count: int) -> float:
        return self.result.mean_us * self.result.updates / count if count else 0.0


def warn_of_history(path: Path, history: History, course: Course) -> None:
    """What a recording or a capture leaves open, on standard error."""
    lines = [*history.notes, *history.doubts]
    if course.differing:
        lines.append(
            f"{counted(course.differing, 'verdict')} had other findings in the proxy, the first at "
            f"{format_time(course.first_differing)}; its invariants or hosts were not these"
        )
    for line in lines:
        click.echo(printable(f"{path}: {line}"), err=True)


def _echo_course(course: Course) -> None:
    lines = [f"{format_time(moment.time)}  {_moment_text(moment)}" for moment in course.moments]
    if course.more_moments:
        lines.append(f"(and {course.more_moments:,} more; --events FILE has every verdict)")
    if lines:
        click.echo("\n".join(lines) + "\n")


def _moment_text(moment: Moment) -> str:
    subject = moment.subject
    if not isinstance(subject, Finding):
        if isinstance(subject, str):
            return printable(f"REJECTED  a change that can't be decoded{subject and f': {subject}'}")
        others = f"  (and {counted(moment.others, 'other change')} with it)" if moment.others else ""
        return printable(f"REJECTED  on {subject.switch}: {subject}{others}")
    if moment.resolved:
        return format_resolved(subject)
    heading = format_finding(subject, moment.blocked, label="ALARM").partition("\n")[0]
    why = printable(subject.message.partition("\n")[0])
    return f"{heading}  ({why})"  # as its RESOLVED line will have it


def _file_json(file: MrtFile) -> dict[str, object]:
    contents = file.contents
    keys = {field.name: getattr(contents, field.name) for field in fields(contents)}
    return {"path": str(file.path), **keys}


def _file_text(file: MrtFile) -> str:
    contents = file.contents
    counts = {
        "table route": contents.entries,
        "announcement": contents.announcements,
        "withdrawal": contents.withdrawals,
        "state change": contents.state_changes,
    }
    text = ", ".join(counted(count, noun) for noun, count in counts.items() if count)
    multicast = f" ({contents.multicast:,} for multicast, which change no FIB)" if contents.multicast else ""
    return f"{printable(file.path.name)}: {text}{multicast}"
