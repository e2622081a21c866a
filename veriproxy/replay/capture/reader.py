"""Reads a capture into a History, and says what it couldn't show."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from veriproxy.errors import InputError
from veriproxy.formats.config import Config
from veriproxy.formats.history import History, Kind
from veriproxy.formats.pcap import PcapFile, Segment
from veriproxy.openflow import frames
from veriproxy.replay.capture.connections import Connection, address, read_connections
from veriproxy.replay.capture.events import Event, Sent, read_events
from veriproxy.replay.capture.naming import Alias, name_identified, name_the_rest
from veriproxy.replay.capture.relays import find_relays
from veriproxy.replay.capture.timeline import Timeline
from veriproxy.replay.progress import Meter, silent
from veriproxy.verify.verifier import Verifier

_LISTED = 5  # names in one note
_TLS = "TLS, which can't be read; `veriproxy run --record` sees inside it"


def read_capture(path: Path, config: Config, aliases: Sequence[Alias] = (), meter: Meter = silent) -> History:
    file = PcapFile(path)
    connections = read_connections(_metered(file, meter))
    channels = [one for one in connections if one.is_channel]
    usual = (*Config().channels, *config.channels)
    ports = {end.port for channel in usual for end in (channel.listen, channel.controller)}
    ports |= {one.controller.port for one in channels}
    unread = [
        one
        for one in connections
        if not one.is_channel
        and (one.tls or one.unreadable)
        and (one.greeted or any(end.port in ports for end in one.ends))
    ]
    if not channels:
        raise InputError(_why_nothing(file, connections, unread), str(path))

    configured = config.topology.switches
    name_identified(channels, configured, aliases)
    relays = find_relays({one: read_events(one, 0) for one in channels}) if len(channels) > 1 else {}
    for outer, inner in relays.items():
        inner.name = inner.name or outer.name
    nameless = name_the_rest([one for one in channels if one not in relays], configured)
    for outer, inner in relays.items():
        outer.name = _innermost(inner, relays).name
    switches = dict(configured)
    for one in channels:
        if switches.get(one.name) is None:
            switches[one.name] = one.datapath_id

    model = Verifier(replace(config.topology, switches=switches), ())
    events = {one: read_events(one, model._switch_id(one.name)) for one in channels}
    for outer, inner in relays.items():
        events[outer] = list(_refusals(events[outer], inner))
    timeline = Timeline(model, config, events, relays)
    for stamp in timeline.run(file.last):
        meter("Following the switches", stamp.packet / file.last.packet)

    history = History(switches, config.topology.links, timeline.steps, cut_off=file.cut_off)
    history.assumed = timeline.assumed
    history.counts = {
        "packets": file.last.packet,
        "connections": len(channels),
        "flow_mods": sum(_flow_mods(listed) for listed in events.values()),
        "rejected": sum(step.kind is Kind.REJECTED for step in history.steps),
        "gaps": sum(len(one.gaps) for one in (*channels, *unread)),
        "links_found": timeline.links.count,
    }
    history.notes += _notes(file, channels, len(relays), timeline)
    history.doubts += _doubts(file, unread, timeline)
    if nameless:
        history.notes.append(
            f"the capture doesn't say which switch is at {_some([address(one.switch) for one in nameless])}, "
            "so no link leads there; name it with --switch NAME=IP:PORT"
        )
    return history


def _metered(file: PcapFile, meter: Meter) -> Iterator[Segment]:
    for segment in file.segments():
        if not segment.stamp.packet % 1024:
            meter("Reading the capture", file.progress)
        yield segment


def _innermost(connection: Connection, relays: dict[Connection, Connection]) -> Connection:
    for _ in relays:
        connection = relays.get(connection, connection)
    return connection


def _refusals(events: Sequence[Event], inner: Connection) -> Iterator[Event]:
    """Of a proxy's side towards the controller, only what the proxy itself refused is news."""
    passed_on = {message.frame for message in inner.messages}
    return (one for one in events if isinstance(one, Sent) and one.rejected and one.frame not in passed_on)


def _flow_mods(events: Sequence[Event]) -> int:
    sent = (one.frame for event in events if isinstance(event, Sent) for one in event.members or [event])
    return sum(
        frame[1] == frames.Type.FLOW_MOD
        or (frame[1] == frames.Type.EXPERIMENTER and frames.extension_of(frame) == frames.NXT_FLOW_MOD)
        for frame in sent
    )


def _some(names: Sequence[str]) -> str:
    distinct = list(dict.fromkeys(names))
    more = f" and {len(distinct) - _LISTED:,} more" if len(distinct) > _LISTED else ""
    return ", ".join(distinct[:_LISTED]) + more


def _foreign_links(file: PcapFile) -> str:
    kinds = _some([str(kind) for kind in file.foreign_links])
    return f"{file.foreign_links.total():,} of its packets have the link type {kinds}, which can't be read"


def _why_nothing(file: PcapFile, connections: Sequence[Connection], unread: Sequence[Connection]) -> str:
    if tls := next((one for one in (*unread, *connections) if one.tls), None):
        return f"it has no OpenFlow in plain TCP; the connection between {tls} is {_TLS}"
    if any(one.gaps for one in unread):
        return "it has gaps, and no whole OpenFlow message but greetings; was its snap length too short?"
    if file.foreign_links:
        return _foreign_links(file)
    end = file.damage or ("it is cut off" if file.cut_off else "")
    return (
        f"none of its {file.last.packet:,} packets has an OpenFlow message other than a greeting or an echo"
        + (f", and then {end}" if end else "")
    )


def _notes(file: PcapFile, channels: Sequence[Connection], relays: int, timeline: Timeline) -> Iterator[str]:
    if file.cut_off:
        yield f"the capture is cut off after packet {file.last.packet:,}, and is replayed up to there"
    torn = [one for one in channels if one.gaps]
    for one in torn[:_LISTED]:
        gaps = "a gap" if len(one.gaps) == 1 else f"{len(one.gaps):,} gaps, the first"
        yield (
            f"the connection of {one.name} has {gaps} at packet {one.gaps[0].packet:,}: {one.missing:,} "
            "bytes are missing or are not OpenFlow; packets were dropped, or cut by the snap length"
        )
    if len(torn) > _LISTED:
        yield f"{len(torn) - _LISTED:,} more connections have gaps"
    yield from timeline.links.warnings[:_LISTED]
    if relays:
        yield (
            f"a proxy relays {relays:,} of the connections, and the capture has both sides; "
            "the side of the switches counts"
        )
    if idle := sum(follower.idle_rules(file.last.time) for follower in timeline.followers.values()):
        yield (
            f"{idle:,} of the rules at the end may have met their idle timeouts, which no switch was asked "
            "to report; they are kept"
        )


def _doubts(file: PcapFile, unread: Sequence[Connection], timeline: Timeline) -> Iterator[str]:
    if file.damage:
        yield f"the capture can't be read past packet {file.last.packet:,}: {file.damage}"
    if file.foreign_links:
        yield _foreign_links(file)
    for one in unread[:_LISTED]:
        what = _TLS if one.tls else "without a whole OpenFlow message but greetings: it has gaps, or is TLS"
        yield f"the connection between {one} is {what}"
    if len(unread) > _LISTED:
        yield f"{len(unread) - _LISTED:,} more connections can't be read"
    followers = timeline.followers.values()
    doubted = [follower for follower in followers if follower.doubt]
    yield from (f"{follower.name} is uncertain: {follower.doubt}" for follower in doubted[:_LISTED])
    if len(doubted) > _LISTED:
        yield f"{len(doubted) - _LISTED:,} more switches are uncertain"
    if assumed := [follower.name for follower in followers if follower.unread and not follower.doubt]:
        yield (
            f"{_some(assumed)} may have had other rules on connecting, as the capture shows no listing or "
            "deletion of them all; only the rules that it shows are verified"
        )
    if absent := [name for name in timeline.switches if name not in timeline.followers]:
        yield f"the capture has no connection that is known to be of {_some(absent)}"
