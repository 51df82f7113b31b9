"""An edge agent that broadcasts, on an emulated controller with random traffic, in simulated time."""

import contextlib
import functools
import math
import random

from msgspec import structs

from edge_agent.agent import EdgeAgent
from edge_agent.broadcast import Pace
from edge_agent.radio import RadioSettings
from edge_agent.radio.broadcast_settings import SpatSettings
from edge_agent.sensing import SensingSettings
from protocols import j2735, messages
from protocols.transport import LinkTimeoutError
from sim import maps, spat_check
from sim.emulator import MemoryLink
from sim.wiring import Actuation
from tests.support.cabinet import CORRIDOR, EIGHT_PHASE, MIDNIGHT_S, Roadside
from tests.support.messages import sample_rows


@functools.cache
def own_map():
    return maps.map_frame(CORRIDOR, EIGHT_PHASE)


def decoded(frame):
    kind, body, start, end = j2735.unwrap(frame)
    return j2735.decode_message(kind, body[start:end])


class Broadcasting(Roadside):
    """With a step of 0.1 s it is paced as the daemon is. With 1 s it sends once a poll, as on the bench."""

    def __init__(
        self, signal=EIGHT_PHASE, step_s=1.0, seed=1, load=1.0, scheme="cycle-free", control=(), **options
    ):
        self.changes, self.spats, self.ssms, self.overruled, self.cut_off = [], [], [], [], []
        self.step_s, self.load, self.scheme, self.ordering = step_s, load, scheme, True
        self.clock_error_s, self.unplugged, self.map = 0.0, False, own_map()
        self._chance, self._tenth, self._due = random.Random(seed), 10 * MIDNIGHT_S, []
        sensing = SensingSettings(radio=RadioSettings(intersection_id=signal.id, use_map=False))
        settings = {"spat": SpatSettings(), "sensing": sensing, "min_cycle_s": 20} | dict(control)
        super().__init__("phase-control", signal, settings, signal, **options)

    def _note(self, time_s, shown):
        self.changes.append((time_s, shown))
        super()._note(time_s, shown)

    def clock(self):
        return self.now_s + self.clock_error_s

    def restart(self):
        signals = tuple(self.filed if each.id == self.filed.id else each for each in CORRIDOR.signals)
        corridor, pace = structs.replace(CORRIDOR, signals=signals), Pace(lambda: self.now_s, self.step_s)
        self.agent = EdgeAgent(
            corridor, self.filed.id, self, self.settings, self.clock, self.store, pace=pace
        )
        self.agent.on_datagram(self.map)
        if self.step_s == 1:
            self.agent.broadcaster.on_news = self._listen

    def _listen(self):
        for frame in self.agent.broadcaster.frames():
            (self.spats if frame[1] == j2735.SPAT else self.ssms).append((self.now_s, frame))

    async def get(self, oids):
        return await self._exchange(self._link.get, oids)

    async def set(self, pairs):
        await self._exchange(self._link.set, pairs)
        self.written += pairs

    async def _exchange(self, request, objects):
        if self.unplugged:
            raise LinkTimeoutError("no answer")
        await self.pass_to(self.now_s + self.reply_s / 2)
        answer = await request(objects)
        await self.pass_to(self.now_s + self.reply_s / 2)
        return answer

    def _traffic(self, second):
        """Each vehicle stands on its detector for a while, so that some calls come and go unserved."""
        for _, group in self.filed.lane_groups():
            for each in group.detectors:
                if self._chance.random() < self.load * group.volume_vph / group.lanes / 3600:
                    on_s = second + self._chance.random()
                    off_s = on_s + (0.4 if each.setback_m else self._chance.uniform(0.5, 9))
                    self._due += Actuation(on_s, each.channel, True), Actuation(off_s, each.channel, False)
        self._due.sort()
        return [each.number for each in self.filed.phases if each.walk_s and self._chance.random() < 0.005]

    async def pass_to(self, time_s):
        stride = round(10 * self.step_s)
        while (self._tenth + stride) / 10 <= time_s + 1e-6:
            self._tenth += stride
            self.now_s = self._tenth / 10
            pressed = self._traffic(self.now_s) if self._tenth % 10 == 0 else ()
            due = [each for each in self._due if each.time_s <= self.now_s]
            del self._due[: len(due)]
            self.controller.advance(self.now_s, due, pressed)
            if self.agent:
                if (mask := self.agent.broadcaster.ends_due()) and not self.unplugged:
                    await self.agent.broadcaster.force_off(mask, MemoryLink(self.controller))
                if self.step_s < 1:
                    self._listen()
        self.now_s = max(self.now_s, time_s)
        self.controller.advance(self.now_s)

    async def live(self, seconds, until=lambda: False):
        """True if it stopped because `until` held."""
        end_s = self.now_s + seconds
        while self.now_s < end_s - 1e-6 and not until():
            began_s = self.now_s
            if self.agent:
                order = self.agent.authority.confirmed
                if self.ordering and self._tenth % 50 == 0 and (not order or began_s - order.time_s > 40):
                    self.order(self.filed.plan, scheme=self.scheme)
                self.sent += map(messages.decode, await self.agent.tick())
            await self.pass_to(math.floor(began_s + 1) if self.step_s == 1 else began_s + self.step_s)
        return until()

    @property
    def promises(self):
        return self.agent.broadcaster.spat.promises

    async def until_an_end_is_certain(self):
        """Gives the phase, and the instant that was broadcast."""
        await self.live(200, lambda: not self.promises.fixed)
        assert await self.live(400, self._certain)
        return self._certain()

    def _certain(self):
        promises = self.promises
        fixed = promises.fixed.items()
        return next(
            ((n, end.time_s) for n, end in fixed if end.certain and promises.kept_s.get(n) == end.time_s),
            None,
        )

    @contextlib.contextmanager
    def excused(self, spans):
        began_s = self.now_s
        yield
        spans.append((began_s, self.now_s))

    def checked(self, from_s=0.0):
        street = spat_check.Street(
            maps.heads(self.filed),
            self.changes,
            self.now_s,
            self.overruled,
            self.cut_off,
            self.filed.major_phases(),
            MIDNIGHT_S + 100,
        )
        return spat_check.check([each for each in self.spats if each[0] >= from_s], street)

    @property
    def last_spat(self):
        return decoded(self.spats[-1][1])["intersections"][0]


def real_map(intersection):
    rows = (row for row in sample_rows("map") if row["origin"] == "deployed")
    return next(
        bytes.fromhex(row["hex"])
        for row in rows
        if row["expected"]["intersections"][0]["id"]["id"] == intersection
    )
