"""asn1tools with the schemas of `asn1/`: the reference for every other reader and writer here."""

import gc
from functools import cache
from pathlib import Path
from typing import Any, Literal

from protocols.j2735.errors import MalformedError

Module = Literal["bsm", "map", "spat", "priority"]

_IN_WHEEL = Path(__file__).parents[1] / "_asn1"
_IN_SOURCE = Path(__file__).parents[2] / "asn1"


@cache
def compiled(module: Module) -> Any:
    import asn1tools  # Slow to import, and the bench never needs it.

    folder = _IN_WHEEL if _IN_WHEEL.is_dir() else _IN_SOURCE
    names = (module,) if module == "bsm" else ("common", module)
    schema = asn1tools.compile_files([str(folder / f"{name}.asn") for name in names], "uper")
    for codec in (asn1tools.codecs.per, asn1tools.codecs.uper):
        codec.BMPString.ENCODE_DECODE_MAP.clear()  # 10 MB of tables for a string type that J2735 never uses
    gc.collect()  # The parser leaves megabytes of cycles.
    return schema


def warm_up() -> None:
    """Compile the schemas that every edge needs now, so that the first MAP does not hold up an event loop."""
    compiled("bsm")
    compiled("map")


def decode(module: Module, type_name: str, data: bytes, *, check_ranges: bool = False) -> dict[str, Any]:
    import asn1tools

    schema = compiled(module)
    try:
        value: dict[str, Any] = schema.decode(type_name, data, check_constraints=check_ranges)
    # asn1tools meets some impossible lengths with a built-in error in place of its own.
    except (asn1tools.Error, NotImplementedError, ValueError) as error:
        raise MalformedError(str(error) or f"{type_name} cannot be read") from error
    return value


def encode(module: Module, type_name: str, value: dict[str, Any]) -> bytes:
    """Raises ValueError, which names the field."""
    import asn1tools

    try:
        return bytes(compiled(module).encode(type_name, value, check_constraints=True))
    except asn1tools.Error as error:
        raise ValueError(str(error)) from error
