"""Lines a packet's records up with a predicted path, and finds the hop at which the two part."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from veriproxy.model.topology import Port
from veriproxy.p4.paths.layout import Meaning
from veriproxy.p4.paths.reading import Reader
from veriproxy.p4.paths.records import IPV4_SIZE, Trail, read_trail
from veriproxy.p4.predict import Hop, Prediction
from veriproxy.verify.fault import FaultKind
from veriproxy.verify.verdict import Fate

Records = Sequence[int | None]


class Step(NamedTuple):
    """A predicted hop, and the record that it should add."""

    hop: Hop
    record: int | None
    known: int  # the bits of the record that are compared


@dataclass(frozen=True, slots=True)
class Agreement:
    prediction: Prediction
    steps: Sequence[Step]  # up to the place of the capture

    @property
    def whole(self) -> bool:
        """Whether every hop has left a record."""
        return all(step.record is not None for step in self.steps)


@dataclass(frozen=True, slots=True)
class Difference:
    """The suspects are the predicted hops from `first` to `last`."""

    prediction: Prediction
    kind: FaultKind
    first: int
    last: int
    agreed: int  # how many records came before it
    why: str = ""  # empty if the packet simply left by another port
    elsewhere: bool = False  # neither path leads to the place of the capture


def compare(
    reader: Reader, predictions: Sequence[Prediction], records: Records, leaves: Collection[Port]
) -> Agreement | Difference | None:
    """With the copy that fits best. The packet has left its last switch by one of `leaves`.

    None if it has come to a switch from which the model can't follow it.
    """
    differences = []
    for prediction in predictions:
        result = _Alignment(reader, prediction, leaves).run(records)
        if isinstance(result, Agreement):
            return result
        differences.append(result)
    for one in differences:
        if one.prediction.fate is Fate.UNKNOWN and one.last >= len(one.prediction.hops) - 1:
            return None
    return max(differences, key=lambda one: (one.agreed, not one.elsewhere, one.last))


def steps_of(reader: Reader, hops: Sequence[Hop]) -> list[Step]:
    """A hop adds no record if it drops the packet, if it has no id, or if the option is full."""
    steps, count, layout = [], 0, reader.layout
    for hop in hops:
        trail = None if hop.out_port is None else read_trail(hop.frame, layout)
        if isinstance(trail, Trail) and len(trail.records) > count:
            count, start = len(trail.records), trail.ip + IPV4_SIZE + layout.head
            unknown = int.from_bytes(hop.unknown[start : start + layout.size].ljust(layout.size, b"\0"))
            steps.append(Step(hop, trail.records[-1], reader.compared_bits & ~unknown))
        else:
            steps.append(Step(hop, None, 0))
    return steps


class _Alignment:
    def __init__(self, reader: Reader, prediction: Prediction, leaves: Collection[Port]) -> None:
        self._reader, self._prediction, self._leaves = reader, prediction, leaves
        self._steps = steps_of(reader, prediction.hops)

    def run(self, records: Records, *, mend: bool = True) -> Agreement | Difference:
        reader, used, agreed = self._reader, 0, 0  # `agreed` is the last hop that a record confirms
        for at, step in enumerate(self._steps):
            record = records[used] if used < len(records) else None
            if step.record is not None:
                if used == len(records):
                    return self._ended(agreed, at, used)
                if record is not None:
                    wrong = (record ^ step.record) & step.known
                    if wrong & reader.arrival_bits:
                        return (mend and self._misrecorded(records, used, at)) or self._strayed(
                            agreed, at, used
                        )
                    if wrong:
                        return self._other_rule(records, used, agreed, at, wrong)
                    agreed = at
                used += 1
            elif record is not None and self._is_of(record, step.hop):
                if step.hop.out_port is None:
                    return self._difference(FaultKind.TOTAL_UNEXPECTED_FORWARDING, at, at, used)
                return self._difference(FaultKind.WRONG_RULE, at, at, used, "should add no record, but did")
            if used == len(records) and self._leaves_by(step.hop):
                return Agreement(self._prediction, self._steps[: at + 1])
        if self._prediction.fate is Fate.LOOP and used < len(records):  # it went round once more
            return Agreement(self._prediction, self._steps)
        if used == len(records):
            return self._ended(agreed, len(self._steps), used)
        return self._strayed(agreed, len(self._steps), used, beyond=True)

    def _difference(self, kind: FaultKind, first: int, last: int, used: int, why: str = "") -> Difference:
        return Difference(self._prediction, kind, first, last, used, why)

    def _is_of(self, record: int, hop: Hop) -> bool:
        reader = self._reader
        writers = reader.writers(record)
        named = hop.switch in writers if writers else not reader.has_id(hop.switch)
        return named and reader.fits(record, Meaning.IN_PORT, hop.in_port)

    def _leaves_by(self, hop: Hop) -> bool:
        return hop.out_port is not None and Port(hop.switch, hop.out_port) in self._leaves

    def _strayed(self, agreed: int, at: int, used: int, *, beyond: bool = False) -> Difference:
        """The packet didn't arrive where hop `at` is. Hops that add no record can't be cleared."""
        if not at:
            hop = self._steps[0].hop
            why = f"should be its first hop, by port {hop.in_port}, but the first record says otherwise"
            return self._difference(FaultKind.SUBOPTIMAL_ROUTING, 0, 0, 0, why)
        last = at - 1
        if beyond and last > agreed and self._steps[last].hop.out_port is None:
            # The switch that would drop it hasn't seen it, unless it is one that adds no record.
            last -= self._reader.has_id(self._steps[last].hop.switch)
        return self._difference(FaultKind.SUBOPTIMAL_ROUTING, agreed, last, used)

    def _other_rule(self, records: Records, used: int, agreed: int, at: int, wrong: int) -> Difference:
        """The packet reached hop `at`, as far as records tell, and its rule or its way out differs."""
        reader, step = self._reader, self._steps[at]
        onward = self.run([*records[:used], step.record, *records[used + 1 :]], mend=False)
        first = at if reader.arrival_bits else agreed
        if wrong & reader.bits(Meaning.OUT_PORT) or (isinstance(onward, Difference) and onward.first == at):
            return self._difference(FaultKind.SUBOPTIMAL_ROUTING, first, at, used)
        expected, observed = (
            " ".join(
                f"{field.name}={field.of(record or 0)}"
                for field in reader.layout.fields
                if field.bits & wrong
            )
            for record in (step.record, records[used])
        )
        why = f"should apply the rule with {expected}, but applied one with {observed}"
        return self._difference(FaultKind.WRONG_RULE, first, at, used, why)

    def _misrecorded(self, records: Records, used: int, at: int) -> Difference | None:
        """If no packet could go as the records say, and all is well but for the record of hop `at`."""
        reader, step = self._reader, self._steps[at]
        if not reader.bits(Meaning.SWITCH) or self._possible(records):
            return None
        for rest, why in (
            (used + 1, f"should record {reader.describe(step.record or 0)}, but recorded "),
            (used, "should add a record, but added none"),
        ):
            mended = [*records[:used], step.record, *records[rest:]]
            if isinstance(self.run(mended, mend=False), Agreement):
                told = reader.describe(records[used] or 0) if rest > used else ""
                return self._difference(FaultKind.WRONG_RULE, at, at, used, why + told)
        return None

    def _possible(self, records: Records) -> bool:
        """Whether links join the recorded switches, from the entry to the place of the capture."""
        reader = self._reader
        known = [reader.writers(record) for record in records if record is not None]
        if not all(known):
            return False
        if not all(reader.has_id(port.switch) for port in reader.peers):
            return True  # a switch that adds no record may bridge any gap
        here = known[0]
        for writers in known[1:]:
            here = [one for one in writers if any(reader.linked(other, one) for other in here)]
        return any(port.switch in here for port in self._leaves)

    def _ended(self, agreed: int, at: int, used: int) -> Difference:
        """The records end before hop `at`, at a place to which the hops so far don't lead."""
        steps, reader = self._steps, self._reader
        places = {port.switch for port in self._leaves}
        near = [index for index in range(agreed, at) if steps[index].hop.switch in places]
        if near:
            dropped = steps[near[-1]].hop.out_port is None
            kind = FaultKind.TOTAL_UNEXPECTED_FORWARDING if dropped else FaultKind.SUBOPTIMAL_ROUTING
            return self._difference(kind, near[0], near[-1], used)
        for last in range(at, len(steps)):
            if self._leaves_by(steps[last].hop):
                why = "should add a record, but added none"
                return self._difference(FaultKind.WRONG_RULE, at, last, used, why)
        elsewhere = all(map(reader.has_id, places)) or not used
        kind = FaultKind.SUBOPTIMAL_ROUTING
        return Difference(self._prediction, kind, agreed, max(agreed, at - 1), used, elsewhere=elsewhere)
