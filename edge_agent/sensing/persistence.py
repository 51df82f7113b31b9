"""Keeps what the estimator has learned across a restart."""

import contextlib

import structlog

from corridor.errors import InputError
from edge_agent.sensing.estimator import TrafficEstimator
from edge_agent.store import Store

SAVE_INTERVAL_S = 900.0
_NAME = "learned.json"

log = structlog.get_logger()


class LearnedFile:
    """Restores the estimator as it is made."""

    def __init__(self, store: Store, estimator: TrafficEstimator, now_s: float) -> None:
        self._store, self._estimator, self._saved_s = store, estimator, now_s
        self.problem, learned = "", None
        try:
            if learned := store.load(_NAME):
                estimator.restore(learned)
        except (InputError, OSError) as error:
            # It can all be learned again, so the signal need not wait for a person.
            self.problem = (
                f"{store.place(_NAME)} could not be read, so detectors and traffic are learned afresh"
            )
            log.warning("learned_state_set_aside", file=store.place(_NAME), cause=str(error))
            with contextlib.suppress(OSError):
                store.save(f"{_NAME}.unread", learned or b"")

    def save_if_due(self, now_s: float) -> None:
        if not 0 <= now_s - self._saved_s < SAVE_INTERVAL_S:
            self.save(now_s)

    def save(self, now_s: float) -> None:
        self._saved_s = now_s
        try:
            self._store.save(_NAME, self._estimator.learned())
            self.problem = ""
        except OSError as error:
            log.warning("learned_state_not_saved", cause=str(error))
