"""A P4 network: its topology, its switches, and the questions that can be asked of them."""

from collections.abc import Iterable

from veriproxy.formats.config import Config
from veriproxy.model.topology import Port, Topology
from veriproxy.p4.predict import Prediction, Predictor
from veriproxy.p4.switch import Switch


class Network:
    def __init__(self, topology: Topology, switches: Iterable[Switch], config: Config | None = None) -> None:
        self.topology = topology
        self.config = config or Config(topology=topology)
        self.switches = {switch.name: switch for switch in switches}
        self._predictor = Predictor(topology, self.switches)

    def predict(self, at: Port, frame: bytes) -> tuple[Prediction, ...]:
        """What becomes of each copy of a frame that arrives at a port."""
        return self._predictor.predict(at, frame)
