"""Probing as a whole: short jobs that plan probes and judge them, between the controllers' changes."""

import asyncio
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from heapq import heappop, heappush
from itertools import count
from random import Random
from time import thread_time

from veriproxy.audit.compare import Comparison, Deviation, Matched
from veriproxy.audit.coverage import Coverage, Ledger
from veriproxy.audit.expectation import Expectations
from veriproxy.audit.faults import Faults
from veriproxy.audit.history import visits
from veriproxy.audit.marks import tags
from veriproxy.audit.marks.instruments import Instruments, Sight
from veriproxy.audit.probes import headers
from veriproxy.audit.probes.cases import SOURCE, Cases, Suspicion, likeness_of
from veriproxy.audit.probes.catalogue import Catalogue
from veriproxy.audit.probes.flights import Flight, Flights, Wait
from veriproxy.audit.probes.forecast import Fit
from veriproxy.audit.probes.narrowing import Batch, Course, Result, Sign, Trial
from veriproxy.audit.probes.planner import Planner
from veriproxy.model.match import Match
from veriproxy.model.topology import Port
from veriproxy.verify.fault import Fault

# In seconds:
TICK = 0.02
_STEP = 0.0015  # of processor time for each of a job's four parts
_AHEAD = 0.3  # for which probes are planned
_SUMMARY = 0.2  # between counts of the coverage
_IDLE = 0.2  # after a plan that has come to nothing
_MOST_JOBS = 8  # in one tick
_MOST_LANDED = 2000  # probes that await judgement; past that, no more are planned
_SPARE_SHARES = 1000  # of rules that have gone, which a switch may keep
_LOSS_MEMORY = 200  # probes


@dataclass(slots=True, eq=False)
class _Errand:
    """A course, and the batch that it waits for."""

    switch: str
    course: Course[None]
    results: list[Result]
    awaited: int = 0


class Prober:
    """It lives on the event loop. With no `rate` it sends nothing, and only follows what traffic covers."""

    def __init__(
        self, instruments: Instruments, model: Expectations, faults: Faults, rate: float | None
    ) -> None:
        network = self._network = instruments.network
        self._instruments = instruments
        self._model = model
        self._evidence = faults.evidence
        self.coverage = Coverage()  # replaced, never changed
        self._catalogue = Catalogue(network.verifier._network, network.clock)
        self._ledger = Ledger(self._catalogue, network.clock)
        self._flights = Flights(instruments, rate or 0.0)
        self.take = self._flights.take  # for each card
        self._cases: Cases | None = None
        if rate:
            chance = Random()
            self._planner = Planner(
                network.verifier._network, self._catalogue, self._ledger, network.clock, chance
            )
            self._cases = Cases(network, faults, self._planner.aimer, self._begin, chance)
        self._sleeping: list[tuple[float, int, _Errand, Batch | None]] = []  # a heap; None resumes it
        self._unplanned: deque[tuple[_Errand, int, Wait]] = deque()  # with a trial's place
        self._order = count()
        self._lost = self._fruitless = 0
        self._next_summary = self._next_plan = 0.0
        self._working, self._jobs_left = False, 0
        self._timer: asyncio.TimerHandle | None = None

    def start(self) -> None:
        self._network.observers = [*self._network.observers, self._catalogue]
        self._tick()

    def set_rate(self, rate: float) -> None:
        self._flights.rate = rate

    def stop(self, *, resolve: bool) -> None:
        """Probes that are on their way are forgotten."""
        if self._timer:
            self._timer.cancel()
        self._jobs_left = 0
        self._network.observers = [one for one in self._network.observers if one is not self._catalogue]
        if resolve and self._cases:
            self._network.desk.submit(self._cases.clear)

    # What postcards have shown, in their jobs

    def cover(self, rules: Sequence[bytes]) -> None:
        self._ledger.cover(rules, probe=False)

    def suspect(self, switch: str, in_port: int, header: int) -> None:
        """A probe like that packet finds out which others are affected."""
        if self._cases:
            self._cases.suspect(switch, Suspicion(Trial(in_port, headers.with_own_source(header))))

    # On the event loop

    def _tick(self) -> None:
        self._timer = asyncio.get_running_loop().call_later(TICK if self._cases else _SUMMARY, self._tick)
        self._flights.tick()
        self._jobs_left = _MOST_JOBS
        self._submit()

    def _submit(self) -> None:
        if self._jobs_left and not self._working:
            self._working, self._jobs_left = True, self._jobs_left - 1
            self._network.desk.submit(partial(self._work, self._flights.sight), self._done)

    def _done(self, more: bool) -> None:
        self._working = False
        while self._cases and self._cases.to_relist:
            self._instruments.remark(*self._cases.to_relist.pop())
        if more:
            asyncio.get_running_loop().call_soon(self._submit)  # after the sockets have had their turn

    # In a job

    def _work(self, sight: Sight) -> bool:
        """Returns whether there is more to do."""
        try:
            more = self._catalogue.catch_up(sight.unmarked, _allowance())
            if self._cases:
                self._cases.rate = self._flights.rate
                more |= self._judge(sight) | self._run_errands() | self._plan(sight)
            if self._network.clock() >= self._next_summary:
                self._summarise()
        except Exception as error:
            self._network.journal.failure("probing", error)
            return False
        finally:
            if self._cases:
                self._planner.aimer.end()
        return more

    def _summarise(self) -> None:
        self._next_summary = self._network.clock() + _SUMMARY
        self._catalogue.forget_gone()
        for name, number in self._network.verifier._network.ids.items():
            shares = self._instruments.shares(name)
            if shares and len(shares) > 2 * len(self._catalogue.tables.get(number, ())) + _SPARE_SHARES:
                shares.prune(self._catalogue.tables.get(number, {}).keys())
        summary = self._ledger.summary(self._network.verifier._engine.rule_count)
        self.coverage = replace(summary, probes_sent=self._flights.sent, probes_lost=self._lost)

    def _plan(self, sight: Sight) -> bool:
        flights, now = self._flights, self._network.clock()
        ahead = max(1, round(flights.rate * _AHEAD))
        if len(flights.routine) >= ahead or now < self._next_plan or len(flights.landed) > _MOST_LANDED:
            return False
        probes = self._planner.plan(ahead - len(flights.routine), sight.unmarked, _allowance())
        flights.routine.extend(map(Flight, probes))
        self._fruitless = 0 if probes else self._fruitless + 1
        if self._fruitless >= _MOST_JOBS:
            self._next_plan = now + _IDLE
        return len(flights.routine) < ahead

    def _judge(self, sight: Sight) -> bool:
        landed, more_time = self._flights.landed, _allowance()
        while landed:
            flight = landed.popleft()
            (flight.errand or self._judge_routine)(flight, sight)
            if not more_time():
                break
        return bool(landed)

    def _judge_routine(self, flight: Flight, sight: Sight) -> None:
        assert self._cases
        lost, outcome = flight.fit is Fit.LACKS, "sound"
        if flight.fit is Fit.AGREES:
            self._ledger.cover(flight.rules, probe=True)
        elif comparison := self._compare(flight, sight):
            self._ledger.cover([rule for sound in comparison.sound for rule in sound.rules], probe=True)
            outcome = "sound" if comparison.sound and not lost and not comparison.deviations else "undecided"
            for deviation in comparison.deviations:
                trial = Trial(deviation.in_port, headers.as_sent(deviation.header))
                unmatched = _unmatched(deviation, flight)
                if unmatched and (shares := self._instruments.shares(deviation.switch)):
                    shares.doubt(unmatched)
                likeness = likeness_of(deviation.rules, unmatched)
                if self._cases.explains(deviation.switch, trial, likeness):
                    lost, outcome = False, "faulty"
                else:
                    self._cases.suspect(deviation.switch, Suspicion(trial, likeness, bool(unmatched)))
        else:
            outcome = "undecided"
        self._evidence[SOURCE, outcome] += 1
        self._lost += lost
        self._cases.loss += (lost - self._cases.loss) / _LOSS_MEMORY

    def _compare(self, flight: Flight, sight: Sight) -> Comparison | None:
        packet, start = flight.probe
        if not flight.cards or start.switch not in self._network.verifier._network.ids:
            return None
        seen = visits(flight.cards, self._model.vlan_limit)
        return Comparison(
            self._model, sight, seen, flight.sent, (Port(start.switch, start.in_port), packet.header)
        )

    # The cases' courses

    def _begin(self, switch: str, course: Course[None]) -> None:
        heappush(self._sleeping, (0.0, next(self._order), _Errand(switch, course, []), None))

    def _run_errands(self) -> bool:
        more_time, ids = _allowance(), self._network.verifier._network.ids
        while self._sleeping and self._sleeping[0][0] <= self._network.clock() and more_time():
            _, _, errand, batch = heappop(self._sleeping)
            if batch is None:
                self._resume(errand)
            else:
                errand.results = [Result(trial, Sign.UNKNOWN) for trial in batch.trials]
                errand.awaited = len(batch.trials)
                self._unplanned.extend((errand, place, batch.wait) for place in range(errand.awaited))
        while self._unplanned:
            errand, place, wait = self._unplanned.popleft()
            port, header = errand.results[place].trial
            if errand.switch in ids and (
                probe := self._planner.aimer.probe(ids[errand.switch], port, header)
            ):
                self._flights.urgent.append(Flight(probe, partial(self._report, errand, place), wait))
            else:
                self._count_down(errand)
            if not more_time():
                break
        return bool(self._unplanned)

    def _resume(self, errand: _Errand) -> None:
        try:
            batch = errand.course.send(errand.results) if errand.results else next(errand.course)
        except StopIteration:
            return
        heappush(self._sleeping, (self._network.clock() + batch.delay, next(self._order), errand, batch))

    def _count_down(self, errand: _Errand) -> None:
        errand.awaited -= 1
        if not errand.awaited:
            heappush(self._sleeping, (0.0, next(self._order), errand, None))

    def _report(self, errand: _Errand, place: int, flight: Flight, sight: Sight) -> None:
        self._count_down(errand)
        result = errand.results[place] = self._result(flight, sight)
        if flight.sent:
            self._evidence[
                SOURCE, {Sign.SOUND: "sound", Sign.FAULTY: "faulty"}.get(result.sign, "undecided")
            ] += 1

    def _result(self, flight: Flight, sight: Sight) -> Result:
        packet, start = flight.probe
        trial, place = Trial(start.in_port, packet.header), (start.switch, start.in_port)
        rules = start.ways[0].rules if start.ways else ()
        if flight.fit is Fit.AGREES:
            return Result(trial, Sign.SOUND, rules)
        if (comparison := self._compare(flight, sight)) is None:
            return Result(trial, Sign.UNKNOWN, rules)
        for one in comparison.deviations:
            if (one.switch, one.in_port) == place:
                paths = comparison.expected(), comparison.observed()
                fault = Fault(
                    one.kind, SOURCE, one.suspects, one.message, Match.packet(packet.header), *paths
                )
                return Result(
                    trial, Sign.FAULTY if one.firm else Sign.LOST, one.rules, _unmatched(one, flight), fault
                )
        sound = any((one.switch, one.in_port) == place for one in comparison.sound)
        return Result(trial, Sign.SOUND if sound else Sign.UNKNOWN, rules)


def _unmatched(deviation: Deviation, flight: Flight) -> bytes | None:
    """The model's rule at which the switch went another way, if the cards show that."""
    if deviation.matched not in (Matched.OTHER, Matched.UNMARKED) or not deviation.rules:
        return None
    seen = {(card.key, card.deed) for card in flight.cards if card.switch == deviation.switch}
    return next((rule for rule in deviation.rules if tags.identity(rule) not in seen), deviation.rules[-1])


def _allowance() -> Callable[[], bool]:
    end = thread_time() + _STEP
    return lambda: thread_time() < end
