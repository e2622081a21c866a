"""Judges what a process's threads send to its switches, one transaction at a time, and reports."""

import queue
import threading
import time
from collections.abc import Callable, Iterator, Sequence

from veriproxy._native import Undecodable
from veriproxy.formats.config import Config
from veriproxy.library import describe
from veriproxy.model import records
from veriproxy.openflow import frames, messages
from veriproxy.openflow.frames import Effect, MalformedFrame, Type
from veriproxy.openflow.network import Network
from veriproxy.openflow.observer import Judgement, Observer
from veriproxy.openflow.settings import Settings
from veriproxy.openflow.wipes import deletes_everything
from veriproxy.osken.tap import Tap
from veriproxy.proxy.journal import Journal, Sink
from veriproxy.proxy.server import gaps
from veriproxy.proxy.settle import LONGEST_WAIT
from veriproxy.verify.verdict import Verdict
from veriproxy.verify.verifier import Verifier

_Parcel = tuple[Tap, bytes]
_REQUESTS = (Type.FEATURES_REQUEST, Type.MULTIPART_REQUEST)


class Refused(Exception):
    """An invariant has blocked a change, and nothing was sent. Its text is the report."""

    def __init__(self, verdict: Verdict) -> None:
        super().__init__(verdict)
        self.verdict = verdict

    def __str__(self) -> str:
        return describe(self.verdict)


class Station(Observer):
    """One lock covers the model and every Tap, so changes reach a switch in the order they were judged."""

    def __init__(
        self,
        config: Config,
        verifier: Verifier,
        sink: Sink,
        raises: bool,
        on_verdict: Callable[[Verdict], object] | None,
    ) -> None:
        self.lock = threading.RLock()
        self.progress = threading.Condition(self.lock)
        self._verifier = verifier
        self._journal = Journal(sink)
        self.network = Network(verifier, config.topology, self._journal, Settings(tables=config.audit.tables))
        self.network.observers.append(self)
        self._raises = raises
        self._on_verdict = on_verdict
        self._verdicts: queue.SimpleQueue[Verdict] = queue.SimpleQueue()
        for text in gaps(config.topology):
            self._journal.note(text)
        self.network.start()
        threading.Thread(
            target=self._settle, args=(config.settle,), name="veriproxy-settle", daemon=True
        ).start()
        if on_verdict:
            threading.Thread(
                target=self._tell, args=(on_verdict,), name="veriproxy-tell", daemon=True
            ).start()

    def send(self, writes: Sequence[_Parcel], close_socket: bool = False) -> bool:
        """Sends all the frames, or none. False if they are refused, or a switch has gone. Raises Refused."""
        parcels = [(tap, frame) for tap, data in writes for frame in _split(data)]
        taps = dict.fromkeys(tap for tap, _ in parcels)
        with self.progress:
            self.progress.wait_for(lambda: all(_may_go(*parcel) for parcel in parcels))
            if any(tap.closed for tap in taps):
                return False
            verdict, decoded, doubts = self._judge(parcels)
            self._report(verdict)
            if verdict.blocked:
                if self._raises:
                    raise Refused(verdict)
                for tap, frame in parcels:
                    if frames.effect_of(frame) is Effect.CHANGE:
                        tap.to_app(messages.refusal(frame))
                return False
            for index, (tap, frame) in enumerate(parcels, 1):
                tap.to_switch(frame, close_socket and index == len(parcels))
            for index, (tap, frame) in enumerate(parcels):
                _follow_up(tap, frames.effect_of(frame), decoded.get(index, b""), doubts.get(tap, ""))
            for tap in taps:
                tap.flush()
            return True

    def judged(self, judgement: Judgement) -> None:
        self._pass_on(judgement.verdict)

    def failure(self, doing: str, error: BaseException) -> None:
        with self.lock:
            self._journal.failure(doing, error)

    def _judge(self, parcels: Sequence[_Parcel]) -> tuple[Verdict, dict[int, bytes], dict[Tap, str]]:
        """The verdict, each parcel's records, and why a switch will be uncertain if it is sent them."""
        decoded, doubts = {}, {}
        for index, (tap, frame) in enumerate(parcels):
            if tap.mirror and frames.effect_of(frame) is Effect.CHANGE:
                try:
                    decoded[index] = tap.mirror.decode(frame)
                except Undecodable as error:
                    doubts[tap] = f"it was sent a change that can't be decoded: {error}"
        if not (packed := b"".join(decoded.values())):
            return Verdict(), decoded, doubts
        wipes = all(deletes_everything(self._verifier, record) for record in records.split(packed))
        return self._verifier._transact(packed, (), wipes, True, None), decoded, doubts

    def _report(self, verdict: Verdict) -> None:
        if verdict.violations or verdict.resolved:
            self._journal.verdict(verdict)
        self._pass_on(verdict)

    def _pass_on(self, verdict: Verdict) -> None:
        if self._on_verdict and (verdict.violations or verdict.resolved):
            self._verdicts.put(verdict)

    def _settle(self, seconds: float) -> None:
        """Judges what waits for a pause. A network that never rests is judged all the same."""
        network = self.network
        while True:
            with self.progress:
                self.progress.wait_for(lambda: self._verifier.pending)
                latest = network.clock() + LONGEST_WAIT * seconds
            while (left := min(network.last_change + seconds, latest) - network.clock()) > 0:
                time.sleep(left)
            with self.progress:
                try:
                    self._report(self._verifier.settle())
                except Exception as error:
                    self.failure("verifying the settled network", error)
                    self.progress.wait()

    def _tell(self, on_verdict: Callable[[Verdict], object]) -> None:
        """Without the lock, so that the app may send from its callback."""
        while True:
            try:
                on_verdict(self._verdicts.get())
            except Exception as error:
                self.failure("calling on_verdict", error)


def _split(data: bytes) -> Iterator[bytes]:
    offset = 0
    while offset < len(data):
        frame = frames.frame_at(data, offset)
        if frame is None:
            raise MalformedFrame("only whole OpenFlow messages can be verified, and the last is cut short")
        yield frame
        offset += len(frame)


def _may_go(tap: Tap, frame: bytes) -> bool:
    """A change waits while its switch is being read, so that the reading can't miss it."""
    if tap.closed:
        return True
    if tap.congested:
        return False
    if frames.effect_of(frame) is not Effect.NONE:
        return tap.mirror is not None and not tap.mirror.waiting
    if tap.mirror and frames.type_of(frame) in _REQUESTS:
        return tap.mirror.share_xid(frames.xid_of(frame))
    return True


def _follow_up(tap: Tap, effect: Effect, packed: bytes, doubt: str) -> None:
    """Where the model can't follow a message that has been sent, the switch is uncertain or is read again."""
    if tap.mirror is None or effect is Effect.NONE:
        return
    tap.mirror.changed(packed)
    if effect is not Effect.CHANGE:
        done = "a bundle was committed" if effect is Effect.COMMIT else "a meter was deleted"
        tap.mirror.lose_track(f"{done}, and its tables are being read", read=True)
    elif doubt:
        tap.mirror.lose_track(doubt, read=False)
