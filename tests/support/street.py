"""A corridor's control with made-up edges, for the tests of the stages."""

import pickle

from msgspec import structs

from coordinator.optimizer.tuning import Tuning
from coordinator.stages.control import CorridorControl
from coordinator.stages.job import solve_stage
from protocols import messages
from protocols.messages import Forecast, GroupForecast, PlanOrder, Status, TimedPlan
from tests.support.arterial import arterial

START_S = 1_800_000_000.0
CORRIDOR = arterial(3, eight_phase=(2,), spacing_m=450)


class Street:
    """Edges that answer every call and run every order, on a simulated clock."""

    def __init__(self, delivery="phase-control", corridor=CORRIDOR, **tuning):
        self.control = CorridorControl(corridor, Tuning(**tuning), "centre")
        self.signals = [signal for signal in corridor.signals if signal.control != "agency"]
        self.now_s = START_S
        self.level = 1.0
        self.silent = set()
        self.statuses = {
            signal.id: Status(
                corridor="test",
                signal=signal.id,
                time_s=START_S,
                mode="adaptive",
                delivery=delivery,
                available=True,
                running=TimedPlan(plan=signal.plan, zero_s=START_S),
                writes_left=100 if delivery == "pattern" else None,
            )
            for signal in self.signals
        }
        self.early_orders = []  # those that came before a solve
        self.report = lambda signal, group, now_s: {}  # further fields of a lane group's forecast
        self.calls, self.orders, self.decisions, self.jobs = [], [], [], []

    def change(self, signal_id, **changes):
        self.statuses[signal_id] = structs.replace(self.statuses[signal_id], **changes)

    def send(self, message):
        if message.signal not in self.silent:
            self.control.on_message(messages.encode(message), self.now_s)

    def next_job(self):
        for _ in range(200):
            self.now_s += 1
            for status in self.statuses.values():
                self.send(status)
            publications, job = self.control.tick(self.now_s)
            if job:
                self.jobs.append(job)
                return job
            for call in map(messages.decode, publications):
                if isinstance(call, PlanOrder):
                    self.early_orders.append(call)
                    continue
                self.calls.append(call)
                for signal in self.signals:
                    groups = tuple(self._forecast(signal, group) for _, group in signal.lane_groups())
                    self.send(
                        Forecast(
                            corridor="test",
                            signal=signal.id,
                            time_s=self.now_s,
                            serial=call.serial,
                            groups=groups,
                        )
                    )
        raise AssertionError("no stage began")

    def _forecast(self, signal, group):
        usual = {
            "queue_veh": 0,
            "flow_vph": group.volume_vph * self.level,
            "sat_flow_vph": group.sat_flow_vph,
        }
        return GroupForecast(group=group.id, **usual | self.report(signal, group, self.now_s))

    def run(self, seconds):
        until_s = self.now_s + seconds
        while self.now_s < until_s:
            orders = self.stage()
        return orders

    def stage(self):
        job = self.next_job()
        publications, decision = self.control.finish(
            job, solve_stage(pickle.loads(pickle.dumps(job))), self.now_s
        )
        self.decisions.append(decision)
        orders = {order.signal: order for order in map(messages.decode, publications)}
        for order in orders.values():
            assert isinstance(order, PlanOrder)
            if order.directive == "adaptive" and self.statuses[order.signal].delivery != "shadow":
                self.change(order.signal, running=order.timing)
        self.orders.append(orders)
        return orders
