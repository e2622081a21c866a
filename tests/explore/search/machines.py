"""Random small systems of queues and shared variables, and a naive search to compare with."""

from collections import deque
from dataclasses import dataclass
from random import Random

from veriproxy.explore.search.system import Access, Expansion, Remark, Weight


@dataclass(frozen=True)
class Machine:
    """Actor N consumes queue N; a source has a budget, and a guard on one variable.

    What a step does is drawn from the seed, its message and the values that it reads, so its access varies
    with the state. Messages age, unless the machine is `cyclic`: then one may go round for ever. A source's
    budget and guard share one cell, as the reduction requires.
    """

    seed: int
    queues: int
    variables: int
    sources: int
    cyclic: bool
    sharing: float

    @classmethod
    def draw(cls, seed):
        random = Random(seed)
        sizes = random.randint(2, 5), random.randint(2, 6), random.randint(0, 2)
        return cls(seed, *sizes, random.random() < 0.4, random.choice([0.1, 0.3, 0.6]))

    @property
    def initial(self):
        random = Random(f"{self.seed} start")
        queues = [()] * self.queues
        for _ in range(random.randint(1, 3)):
            queues[random.randrange(self.queues)] += (random.randrange(4),)
        return tuple(queues), (0,) * self.variables, (1,) * self.sources

    def expand(self, state):
        queues, values, budgets = state
        moves = []
        for at, queue in enumerate(queues):
            if queue:
                choices = 2 if Random(f"{self.seed} {at} {queue[0]}").random() < 0.15 else 1
                moves += [self._step(state, at, queue[0], choice) for choice in range(choices)]
        quiet = not moves
        for at, budget in enumerate(budgets):
            if budget and values[at] != 1 and (quiet or not self._patient(self.queues + at)):
                moves.append(self._step(state, self.queues + at, 2, 0))
        remarks = [Remark(Weight.VIOLATION, "quiet", "", str(state))] if quiet else []
        return Expansion(moves, tuple(remarks))

    def _step(self, state, actor, message, choice):
        queues, values, budgets = map(list, state)
        cell = 2 * self.queues  # the first variable's; the heads and the tails come before
        reads = writes = 0
        if actor < self.queues:
            queues[actor] = queues[actor][1:]
            writes |= 1 << actor
        else:
            budgets[actor - self.queues] -= 1
            writes |= 1 << cell + actor - self.queues
        story = f"{self.seed} {actor} {message} {choice}"
        while (random := Random(story)).random() < self.sharing and len(story) < 30:
            variable = random.randrange(self.variables)
            reads |= 1 << cell + variable
            story += f" {values[variable]}"
        if random.random() < self.sharing:
            variable, value = random.randrange(self.variables), random.randrange(3)
            reads |= 1 << cell + variable
            writes |= (values[variable] != value) << cell + variable
            values[variable] = value
        for _ in range(random.choice([0, 1, 1, 1] if self.cyclic else [0, 1, 1, 2] if message else [0])):
            target = random.randrange(self.queues)
            queues[target] += (random.randrange(4) if self.cyclic else message - 1,)
            writes |= 1 << self.queues + target
        access = Access(str(actor), reads, writes, actor % 3 if actor < self.queues else None)
        if self._patient(actor):
            access = access._replace(reads=-1, patient=True)
        remark = Remark(Weight.VIOLATION, "step", "", story)
        return f"{actor}/{choice}", (tuple(queues), tuple(values), tuple(budgets)), access, (remark,)

    def _patient(self, actor):
        return actor >= self.queues and (actor + self.seed) % 3 == 0

    def after(self, state, name):
        return next((move[1] for move in self.expand(state).moves if move[0] == name), None)

    def digest(self, state):
        return int.from_bytes(repr(state).encode())

    def caveats(self):
        return ()


def everything(system, most=None):
    """Each state and each remark's identity, breadth first; None if there are over `most` states."""
    seen, queue, remarks = {system.initial}, deque([system.initial]), set()
    while queue:
        expansion = system.expand(queue.popleft())
        remarks.update(remark.identity for remark in expansion.remarks)
        for _, state, _, said in expansion.moves:
            remarks.update(remark.identity for remark in said)
            if state not in seen:
                seen.add(state)
                queue.append(state)
        if most and len(seen) > most:
            return None
    return seen, remarks
