"""A coordinator's operator side on a clock of the test's own, with edges that say what the test tells them."""

from coordinator.operations.history import History
from coordinator.operations.supervision import Supervisor
from coordinator.optimizer.tuning import Tuning
from coordinator.stages.control import CorridorControl
from protocols import messages
from protocols.messages import Status
from tests.support.cabinet import CORRIDOR

START_S = 1_772_607_600.0


class Centre:
    def __init__(self, path, corridor=CORRIDOR, **options):
        self.now_s, self.path, self.alarms = START_S, path, []
        self._corridor, self._options = corridor, options
        self.start()

    def start(self):
        self.control = CorridorControl(self._corridor, Tuning(), "main")
        self.history = History(self.path)
        controls = {self._corridor.id: self.control}
        self.supervisor = Supervisor(controls, self.history, lambda: self.now_s, **self._options)
        self.supervisor.on_alarm = self.alarms.append

    def close(self):
        self.history.close()

    @property
    def directives(self):
        self.supervisor.tick()
        return set(self.control.orders.directives.values())

    def hear(self, message):
        self.control.on_message(messages.encode(message), self.now_s)

    def status(self, signal, **fields):
        fields = {"mode": "shadow", "delivery": "shadow"} | fields
        self.hear(Status(corridor=self._corridor.id, signal=signal, time_s=self.now_s, **fields))

    def run(self, seconds, silent=(), **first):
        """Every edge but the silent reports each 10 s, and the first of them with these fields."""
        for _ in range(seconds // 10):
            self.now_s += 10
            for place, signal in enumerate(self._corridor.signals):
                if signal.id not in silent:
                    self.status(signal.id, **({} if place else first))
            self.supervisor.tick()

    async def order(self, directive):
        await self.supervisor.amend(
            self._corridor.id,
            lambda old: old.for_corridor(directive, self.now_s),
            "operator",
            f"chose {directive}",
            withdraws=directive in ("shadow", "agency"),
        )

    async def refuse_writes(self, refuse=True):
        await self.history.select(f"PRAGMA query_only = {int(refuse)}")
