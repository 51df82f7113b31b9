"""The rows of a log in Parquet. It needs pyarrow, which the `parquet` extra brings."""

from collections.abc import Iterator
from itertools import count, repeat
from typing import Any

from corridor.errors import InputError
from protocols.eventlog.archives import MAX_BYTES, Part
from protocols.eventlog.cells import NotALogError, Row, event_columns

MAGIC = b"PAR1"
MAX_ROWS = 120_000_000  # about what the limit in bytes holds as CSV
_BATCH_ROWS = 16_384


def parquet_rows(part: Part) -> Iterator[Row]:
    try:
        import pyarrow
        import pyarrow.parquet
    except ModuleNotFoundError:
        raise InputError(
            f"{part.name}: Parquet needs the 'parquet' extra. From the source folder: pip install '.[parquet]'"
        ) from None

    def texts(column: Any) -> list[str]:
        cells: list[str] = column.cast(pyarrow.string()).fill_null("").to_pylist()
        return cells

    try:
        file = pyarrow.parquet.ParquetFile(part.stream, buffer_size=2**20, pre_buffer=False)
        names, about = file.schema_arrow.names, file.metadata
        columns = event_columns(names)
        if columns is None:
            raise NotALogError(f"{part.name}: no columns such as TimeStamp, DeviceId, EventId and Parameter")
        unpacked = sum(about.row_group(index).total_byte_size for index in range(about.num_row_groups))
        if about.num_rows > MAX_ROWS or unpacked > MAX_BYTES:
            raise InputError(
                f"{part.name}: larger than the limit of {MAX_ROWS:,} rows or {MAX_BYTES:,} bytes, unpacked"
            )
        wanted = [names[place] for place in (columns.device, *columns[:3]) if place is not None]
        numbers = count(1)
        for batch in file.iter_batches(_BATCH_ROWS, columns=wanted, use_threads=False):
            *device, time, code, parameter = (texts(batch[name]) for name in wanted)
            devices = device[0] if device else repeat("")
            for cells in zip(devices, time, code, parameter, strict=False):
                yield next(numbers), *cells
    except (pyarrow.ArrowException, OSError, ValueError, KeyError) as error:
        raise InputError(f"{part.name}: not valid Parquet: {str(error).strip()[:200]}") from error
