"""An estimator at a lone signal, fed one second at a time with greens, zones and eastbound vehicles."""

from corridor.plan import phase_mask
from edge_agent.controller.polling import channels
from edge_agent.replay.poller import EventPoller
from edge_agent.sensing import TrafficEstimator
from sim.roadside import Roadside
from sim.wiring import VehicleFix
from tests.support.cabinet import MIDNIGHT_S


class WatchedSignal:
    def __init__(self, street, radio):
        signal = street.signal(1)
        self.estimator, self._now_s, self._on = TrafficEstimator(street, 1), MIDNIGHT_S, set()
        self._poller, self._roadside = EventPoller(channels(signal), MIDNIGHT_S), Roadside(street, 1, radio)
        self._zones = {group.id: group.detectors[0].channel for _, group in signal.lane_groups()}
        self._line_m = signal.x_m - signal.approaches[0].stop_line_m

    def second(self, green, on, cars, right_m, first=1):
        """Each car's front is so far before the stop line, at such a speed."""
        self._now_s = now_s = self._now_s + 1
        for name in self._on ^ set(on):
            self._poller.actuate(now_s - 0.5, self._zones[name], name in on)
        self._on, self._poller.greens = set(on), phase_mask([green])
        fixes = [
            VehicleFix(number, self._line_m - back_m - 2.5, -right_m, speed_mps, 90, 5)
            for number, (back_m, speed_mps) in enumerate(cars, first)
        ]
        for datagram in self._roadside.step(now_s, fixes)[1]:
            self.estimator.on_datagram(datagram, now_s)
        self.estimator.on_sample(self._poller.poll(now_s))
        self.estimator.advance(now_s)
        return self.estimator.outlook(now_s, 1)

    def forecast(self):
        return self.estimator.forecast(self._now_s, {}, 1)
