"""Between asn1tools' values and values fit for JSON.

In the plain form, flags are strings of 0 and 1 with flag 0 first, a choice is an object of one key, and bytes are
hex. An enumeration value or a choice from a later edition is None.
"""

from typing import Any

from protocols.j2735.errors import MalformedError

_AUTHORITY_FORMS = ("fullRdAuthID", "relRdAuthID")
_MAX_AUTHORITY_BYTES = 128
# In SPaT, SRM and SSM, a field's name says how it is written.
_ALTERNATIVES = ("lane", "approach", "connection", "entityID", "stationID", *_AUTHORITY_FORMS)
_BYTES = ("entityID", "regExtValue")
_FLAGS = ("status", "transitStatus")


def plain(value: Any, *, of_map: bool = False) -> Any:
    """A road authority's id is text such as 1.0.9877.

    A MAP keeps the form that programs already read: that id is a list, and a regional's contents are its `value`.
    """
    match value:
        case {"regionId": region, "regExtValue": contents} if of_map:
            return {"regionId": region, "value": contents.hex()}
        case dict():
            return {key: plain(each, of_map=of_map) for key, each in value.items()}
        case list():
            return [plain(each, of_map=of_map) for each in value]
        case bytes() | bytearray():
            return value.hex()
        case (None, _):
            return None
        case ("short" | "long", flags):
            return plain(flags)
        case (str(form), bytes(contents)) if form in _AUTHORITY_FORMS:
            arcs = _arcs(contents, relative=form == "relRdAuthID")
            return {form: arcs if of_map else ".".join(map(str, arcs))}
        case (str(name), chosen):
            return {name: plain(chosen, of_map=of_map)}
        case (flags, int(count)):
            return "".join(f"{byte:08b}" for byte in flags)[:count]
    return value


def unplain(value: Any, name: str = "") -> Any:
    """The reverse of `plain`, for SPaT, SRM and SSM. Raises ValueError."""
    match value:
        case dict():
            fields = {key: unplain(each, key) for key, each in value.items()}
            is_choice = len(fields) == 1 and next(iter(fields)) in _ALTERNATIVES
            return fields.popitem() if is_choice else fields
        case list():
            return [unplain(each) for each in value]
        case None:
            raise ValueError(f"{name}: a value from a later edition cannot be written")
        case str() if name in _BYTES:
            return bytes.fromhex(value)
        case str() if name in _FLAGS and value.isdecimal():  # An SSM's `status` is a word.
            size = (len(value) + 7) // 8
            return int(value.ljust(8 * size, "0"), 2).to_bytes(size), len(value)
        case str() if name in _AUTHORITY_FORMS:
            return _contents([int(arc) for arc in value.split(".") if value], relative=name == "relRdAuthID")
    return value


def _arcs(contents: bytes, *, relative: bool) -> list[int]:
    """An object identifier's numbers (X.690, 8.19)."""
    if len(contents) > _MAX_AUTHORITY_BYTES:
        raise MalformedError("road authority id too long")
    arcs, arc = [], 0
    for byte in contents:
        arc = arc << 7 | byte & 0x7F
        if byte < 0x80:
            arcs.append(arc)
            arc = 0
    if arcs and not relative:
        root = min(arcs[0] // 40, 2)
        arcs[:1] = root, arcs[0] - 40 * root
    return arcs


def _contents(arcs: list[int], *, relative: bool) -> bytes:
    rooted = len(arcs) > 1 and (arcs[0] == 2 or (arcs[0] < 2 and arcs[1] < 40))
    if min(arcs, default=-1) < 0 or not (relative or rooted):
        raise ValueError(f"roadAuthorityID: {arcs} is not an object identifier")
    joined = arcs if relative else [40 * arcs[0] + arcs[1], *arcs[2:]]
    return bytes(
        arc >> shift & 0x7F | (0x80 if shift else 0)
        for arc in joined
        for shift in range(max(arc.bit_length() - 1, 0) // 7 * 7, -1, -7)
    )
