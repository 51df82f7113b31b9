"""The rows of a log in XML, as MAXTIME controllers give it.

The text is parsed inside an element of our own. So joined documents are read as one, and a document type, which
alone can declare entities or refer to other files, can never take effect.
"""

import re
from collections.abc import Iterable, Iterator
from xml.parsers import expat

from corridor.errors import InputError
from protocols.eventlog.cells import NotALogError, Row, event_columns, plain_name, stated_device

MAX_DEPTH = 32
_MAX_FORMS = 1000  # of element and attribute names, each of which the parser keeps
_MAX_BETWEEN_TAGS = 2_000_000  # characters
_DECLARATION = re.compile(r"<\?xml\s[^<>]*>|[\ufeff\x1a\0]")


class XmlRows:
    def __init__(self, name: str) -> None:
        self._name = name
        self._parser = parser = expat.ParserCreate()
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler = self._text
        self._forms: dict[tuple[str, ...], tuple[str, ...]] = {}
        self._found: list[Row] = []
        self._device, self._stated = "", ""
        self._in_device = False
        self._depth = self._since_tag = 0

    def rows(self, blocks: Iterable[str]) -> Iterator[Row]:
        self._feed("<log>")
        rest, any_events = "", False
        for block in blocks:
            whole, end, rest = (rest + block).rpartition(">")
            self._since_tag += len(block)
            if self._since_tag > _MAX_BETWEEN_TAGS:
                raise self._error(f"more than the limit of {_MAX_BETWEEN_TAGS:,} characters between elements")
            if "<!DOCTYPE" in whole or "<!ENTITY" in whole:
                raise InputError(f"{self._name}: XML with a document type or entities is not read")
            self._feed(_DECLARATION.sub("", whole + end))
            any_events |= bool(self._found)
            yield from self._found
            self._found = []
        if self._depth > 1:
            raise self._error("the XML is cut short")
        self._feed(_DECLARATION.sub("", rest) + "</log>", last=True)
        yield from self._found
        if not any_events and not self._found:
            raise NotALogError(f"{self._name}: no XML element has a TimeStamp, EventTypeID and Parameter")

    def _error(self, cause: str) -> InputError:
        return InputError(f"{self._name}: line {self._parser.CurrentLineNumber}: {cause}")

    def _feed(self, text: str, last: bool = False) -> None:
        try:
            self._parser.Parse(text.encode(errors="replace"), last)
        except expat.ExpatError as error:
            raise self._error(f"not valid XML: {expat.ErrorString(error.code)}") from error

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        self._depth += 1
        self._since_tag = 0
        if self._depth > MAX_DEPTH:
            raise self._error(f"nested deeper than the limit of {MAX_DEPTH}")
        form = (tag, *attributes)
        if (keys := self._forms.get(form)) is None:
            keys = self._forms[form] = self._keys(form)
        if keys:
            time, code, parameter, device = keys
            line, own = self._parser.CurrentLineNumber, attributes.get(device, self._device)
            self._found.append((line, own, attributes[time], attributes[code], attributes[parameter]))
        else:
            self._in_device, self._stated = plain_name(tag).endswith("intersectionnumber"), ""

    def _keys(self, form: tuple[str, ...]) -> tuple[str, ...]:
        """The attributes that hold the time, code, parameter and device; none if the element is no event."""
        if len(self._forms) >= _MAX_FORMS or sum(map(len, form)) > _MAX_FORMS:
            raise self._error("too many names of elements and attributes for an event log")
        names = form[1:]
        columns = event_columns(names)
        return tuple("" if place is None else names[place] for place in columns[:4]) if columns else ()

    def _text(self, text: str) -> None:
        if self._in_device:
            self._stated = (self._stated + text).lstrip()[:100]

    def _end(self, tag: str) -> None:
        self._depth -= 1
        if self._in_device:
            self._device, self._in_device = stated_device(self._stated), False
