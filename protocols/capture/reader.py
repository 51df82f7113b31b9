"""A capture as a stream of datagrams, with an account of what was passed over."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from corridor.errors import InputError
from protocols.capture import containers
from protocols.capture.containers import Container, CutShortError, DamagedError, Stream
from protocols.capture.layers import Layers, SkippedError

HEAD_BYTES = 8192
_CAUSES_SHOWN = 5


class Packet(NamedTuple):
    received_s: float | None  # UTC; None in a pcapng's simple blocks, which have no time
    data: bytes  # as the edge's port would receive it


def is_capture(head: bytes) -> bool:
    """From a file's first HEAD_BYTES. Four are enough for pcap and pcapng, but not for an on-board unit's log."""
    return containers.is_pcap(head) or containers.is_log(head)


class CaptureReader:
    """Iterate over it once. It holds one frame at a time, and raises InputError where the file is damaged."""

    def __init__(self, stream: Stream, name: str, port: int | None = None) -> None:
        self.skipped: Counter[str] = Counter()  # packets, by cause
        self._name, self._container, self._layers = name, Container(stream), Layers(port)
        self._cut_short = False

    def __iter__(self) -> Iterator[Packet]:
        try:
            for time_s, link_type, frame in self._container.frames():
                try:
                    bare = link_type == containers.LOG_RECORD
                    datagram = frame if bare else self._layers.datagram(link_type, frame)
                except SkippedError as cause:
                    self.skipped[str(cause)] += 1
                    continue
                if datagram is not None:
                    yield Packet(time_s, datagram)
        except CutShortError:
            self._cut_short = True
        except DamagedError as error:
            raise InputError(
                f"{self._name}: byte {self._container.place}: the capture is damaged: {error}"
            ) from error
        if self._layers.incomplete:
            self.skipped["lacking a fragment"] = self._layers.incomplete

    def remarks(self) -> list[str]:
        """For the user, once it has been read."""
        found = [
            f"{self._name}: passed over {count:,} {'packet' if count == 1 else 'packets'}: {cause}"
            for cause, count in self.skipped.most_common(_CAUSES_SHOWN)
        ]
        if self._cut_short:
            found.append(f"{self._name}: the file is cut short after byte {self._container.place}")
        return found
