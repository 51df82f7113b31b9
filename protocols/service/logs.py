"""One JSON object per line on standard error, from our code and from libraries alike."""

import contextlib
import logging
import sys
from typing import Literal, TextIO, cast

import structlog
from structlog.typing import EventDict, Processor

from protocols.service.secrets import blank_secrets

LogLevel = Literal["debug", "info", "warning", "error"]


def _blanked(value: object) -> object:
    if value is None or isinstance(value, int | float):
        return value
    if isinstance(value, dict):
        return {blank_secrets(str(key)): _blanked(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_blanked(each) for each in value]
    return blank_secrets(str(value))


def _blank(_logger: object, _method: str, event: EventDict) -> EventDict:
    return {key: _blanked(value) for key, value in event.items()}


class _Stderr:
    """A line that cannot be written is dropped, so that a full disk stops neither control nor an order."""

    def write(self, text: str) -> None:
        with contextlib.suppress(OSError):
            sys.stderr.write(text)

    def flush(self) -> None:
        with contextlib.suppress(OSError):
            sys.stderr.flush()


def configure_logging(level: LogLevel = "info") -> None:
    """Libraries never log below a warning: their debugging output shows whole packets."""
    steps: list[Processor] = [
        structlog.processors.add_log_level,
        structlog.processors.TimeStamper(fmt="iso", utc=True, key="time"),
        structlog.processors.format_exc_info,
    ]
    output: list[Processor] = [_blank, structlog.processors.JSONRenderer()]
    stream = cast(TextIO, _Stderr())
    threshold = logging.getLevelNamesMapping()[level.upper()]
    structlog.configure(
        processors=[structlog.contextvars.merge_contextvars, *steps, *output],
        wrapper_class=structlog.make_filtering_bound_logger(threshold),
        logger_factory=lambda *_: structlog.WriteLogger(stream),
    )
    formatter = structlog.stdlib.ProcessorFormatter(
        foreign_pre_chain=[structlog.stdlib.add_logger_name, *steps],
        processors=[structlog.stdlib.ProcessorFormatter.remove_processors_meta, *output],
    )
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(formatter)
    logging.basicConfig(level=max(threshold, logging.WARNING), handlers=[handler], force=True)
    logging.captureWarnings(True)
