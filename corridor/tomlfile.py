"""TOML files that people type: any letter case, a suggestion for a misspelt key, and errors with a place."""

import difflib
import functools
import json
import re
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

import msgspec
from msgspec import inspect

from corridor.errors import InputError
from corridor.text import read_text

MAX_BYTES = 4_000_000
_MAX_KEY_PARTS = 16
_LONG_KEY = re.compile(rf"^[ \t\[]*(?:[\w\"' -]+\.){{{_MAX_KEY_PARTS}}}", re.MULTILINE)
# Strings and comments come first, so that what they hold is left alone.
_TOKENS = re.compile(
    r'"""(?s:.*?)"""|\'\'\'(?s:.*?)\'\'\'|"(?:[^"\\\n]|\\.)*"|\'[^\'\n]*\'|#.*'
    r"|(?P<truth>\b(?i:true|false)\b)|(?P<space>\u00a0)|[\u201c\u201d](?P<quoted>[^\u201c\u201d\"\n]*)[\u201c\u201d]"
)

_fields = functools.cache(msgspec.structs.fields)

Kind = TypeVar("Kind", bound=msgspec.Struct)


class _KeyError(Exception):
    pass


def load_toml(path: Path, kind: type[Kind], newest_format: int = 1) -> Kind:
    """Read a file into a record. Raises InputError."""
    text = _TOKENS.sub(_mended, read_text(path, MAX_BYTES))
    if _LONG_KEY.search(text):
        raise InputError(f"{path}: a key has more than {_MAX_KEY_PARTS} parts")
    try:
        data = tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: nested too deeply") from None
    except ValueError as error:
        raise InputError(f"{path}: not valid TOML: {error}") from error
    found = next((value for key, value in data.items() if key.lower() == "format"), None)
    if isinstance(found, int) and found > newest_format:
        raise InputError(f"{path}: format {found} is from a newer tscs; this one reads up to {newest_format}")
    try:
        data = _spelt(data, inspect.type_info(kind), "")
        return msgspec.convert(data, kind, str_keys=True)
    except _KeyError as error:
        raise InputError(f"{path}: {error}") from None
    except msgspec.ValidationError as error:
        cause, _, place = str(error).partition(" - at `")
        cause = cause.replace("Object missing required field", "missing key").replace("`object`", "`table`")
        raise InputError(f"{path}: {_named(place, data)}{cause}") from error


def _mended(token: re.Match[str]) -> str:
    """What a word processor or habit does to TOML."""
    if token["truth"]:
        return token[0].lower()
    if token["space"]:
        return " "
    return token[0] if token["quoted"] is None else f'"{token["quoted"]}"'


def _label(item: Any, index: int) -> str:
    for key in ("id", "number", "channel"):
        if isinstance(item, dict) and isinstance(item.get(key), int | str):
            return f"[{key} {item[key]}]"
    return f"[{index + 1}]"


def _named(place: str, data: Any) -> str:
    """msgspec's `$.signals[2].plan` as `signals[id 115].plan`."""
    words = ""
    for key, index in re.findall(r"\.(\w+)|\[(\d+)\]", place):
        if not isinstance(data, dict if key else list):
            break
        data = data.get(key) if isinstance(data, dict) else data[int(index)]
        words += f".{key}" if key else _label(data, int(index))
    return f"{words.lstrip('.')}: " if words else ""


def _suggestion(word: str, known: list[str]) -> str:
    close = difflib.get_close_matches(word.lower()[:100], known, n=1)
    return f"did you mean '{close[0]}'?" if close else f"expected one of: {', '.join(known)}"


def _spelt(value: Any, kind: inspect.Type, place: str) -> Any:
    """The data with keys and choices spelt as the record spells them."""
    if isinstance(kind, inspect.UnionType):
        kind = kind.types[0]
    if isinstance(kind, inspect.StructType) and isinstance(value, dict):
        return _spelt_table(value, {field.name: field.type for field in kind.fields}, place)
    if isinstance(kind, inspect.VarTupleType) and isinstance(value, list):
        return [_spelt(item, kind.item_type, place + _label(item, i)) for i, item in enumerate(value)]
    if (
        isinstance(kind, inspect.LiteralType)
        and isinstance(value, str | int)
        and isinstance(kind.values[0], str)
    ):
        choices = [str(choice) for choice in kind.values]
        choice = str(value).strip().lower().replace("_", "-")
        if choice not in choices:
            raise _KeyError(f"{place}: {value!r} is not a choice; {_suggestion(choice, choices)}")
        return choice
    if isinstance(kind, inspect.IntType) and isinstance(value, float) and value.is_integer():
        return int(value)
    return value


def _spelt_table(table: dict[str, Any], fields: Mapping[str, inspect.Type], place: str) -> dict[str, Any]:
    spelt = {}
    for key, value in table.items():
        name = key.strip().lower().replace("-", "_")
        where = f"{place}: " if place else ""
        if name not in fields:
            raise _KeyError(f"{where}unknown key {key!r}; {_suggestion(name, list(fields))}")
        if name in spelt:
            raise _KeyError(f"{where}the key '{name}' is given twice")
        spelt[name] = _spelt(value, fields[name], f"{place}.{name}".lstrip("."))
    return spelt


def toml_value(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{key} = {toml_value(each)}' for key, each in value.items())} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(toml_value, value))}]"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def dump_toml(record: msgspec.Struct) -> str:
    """TOML for people to read: each of the innermost records takes one line."""
    return "\n".join(_lines(_plain(record), "")) + "\n"


def _plain(value: Any) -> Any:
    if isinstance(value, msgspec.Struct):
        given = ((field, getattr(value, field.name)) for field in _fields(type(value)))
        return {field.name: _plain(each) for field, each in given if each != field.default}
    if isinstance(value, dict):
        return {str(key): each for key, each in value.items()}
    return [_plain(each) for each in value] if isinstance(value, tuple) else value


def _is_records(value: Any) -> bool:
    return isinstance(value, list | tuple) and bool(value) and isinstance(value[0], dict)


def _lines(table: dict[str, Any], path: str) -> Iterator[str]:
    later: list[tuple[str, str, dict[str, Any]]] = []
    for key, value in table.items():
        if isinstance(value, dict) and not all(name.isdigit() for name in value):
            later.append((f"[{path}{key}]", key, value))
        elif not _is_records(value):
            yield f"{key} = {toml_value(value)}"
        elif any(_is_records(each) for item in value for each in item.values()):
            later += [(f"[[{path}{key}]]", key, item) for item in value]
        else:
            yield from (f"{key} = [", *(f"  {toml_value(item)}," for item in value), "]")
    for header, key, inner in later:
        yield from ("", header, *_lines(inner, f"{path}{key}."))
