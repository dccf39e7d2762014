"""Reads the text of a job file as plain data, and remembers the line of each part.

The parser's events are turned into values here, and not by the library, for stricter rules: JSON's
types only, numbers only as people mean them, no duplicate keys, and a limit on what aliases add.
"""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NoReturn

from ruamel.yaml import YAML, events
from ruamel.yaml.error import MarkedYAMLError
from ruamel.yaml.reader import Reader, ReaderError

from nmservice.spec.scalars import DECIMAL_COMMA, Location, meaning

MAX_DEPTH = 60
MAX_YAML = 2**20
"""Characters. JSON, which is read far faster, may be longer."""
MAX_ALIASED = 200_000
"""What aliases may add, counting one for each value and for each ten characters."""

# Lists such as [0,5, 1,25]: some commas have a space, and the others stand between digits.
_DECIMAL_COMMAS = re.compile(
    r"(?=[^]]*\d,\d)\[ *+(?:[-+]?\d++(?:,\d++)?, ++)++[-+]?\d++(?:,\d++)? *+\]"
)
_SPACE = "a no-break space, as in text copied from a web page; use a plain space"
_SPACE
        elif "escape" in cause:
            cause += "; put text with backslashes in 'single quotes'"
        elif "{{" in line:
            cause += f"; {_QUOTE_IT}"
        elif "flow" in cause and "(" in line:
            cause += "; put quotes around patterns and expressions"
        elif "mapping values" in cause:
            cause += "; check the indentation, and put quotes around text that holds ': '"
        return JobFileError(cause, number)

    def _fail(self, cause: str, event: Any) -> NoReturn:
        raise JobFileError(cause, event.start_mark.line + 1)

    def _value(self, event: Any, location: Location) -> Any:
        if isinstance(event, events.AliasEvent):
            return self._alias(event)
        if len(location) > MAX_DEPTH:
            self._fail("nested too deeply", event)
        if event.tag not in (None, "tag:yaml.org,2002:str"):
            self._fail(
                f"tags such as {event.tag!r} are not supported; put quotes around text", event
            )
        before = self._size
        self._size += 1
        value: Any
        if isinstance(event, events.MappingStartEvent):
            value = self._mapping(location)
        elif isinstance(event, events.SequenceStartEvent):
            value = self._sequence(event, location)
        else:
            value = self._scalar(event, location)
        if event.anchor:
            self._anchors[event.anchor] = value, self._size - before
        return value

    def _alias(self, event: Any) -> Any:
        if event.anchor not in self._anchors:
            self._fail(f"*{event.anchor} refers to nothing above; put quotes around text", event)
        value, size = self._anchors[event.anchor]
        self._size, self._aliased = self._size + size, self._aliased + size
        if self._aliased > MAX_ALIASED:
            self._fail("aliases make the job too large", event)
        return value

    def _sequence(self, start: Any, location: Location) -> list[Any]:
        items: list[Any] = []
        while not isinstance(event := next(self._events), events.SequenceEndEvent):
            self._lines[*location, len(items)] = event.start_mark.line + 1
            items.append(self._value(event, (*location, len(items))))
        if _DECIMAL_COMMAS.fullmatch(self._text, start.start_mark.index, event.end_mark.index):
            self._fail(f"{DECIMAL_COMMA}; else put a space after every comma of this list", start)
        return items

    def _mapping(self, location: Location) -> dict[str, Any]:
        mapping: dict[str, Any] = {}
        while not isinstance(event := next(self._events), events.MappingEndEvent):
            if not isinstance(event, events.ScalarEvent):
                self._fail(f"a key must be text; {_QUOTE_IT}", event)
            key = self._string(event)
            if key[:1].isdigit() and re.fullmatch(r"\d,", self._before(event, 2)):
                self._fail(DECIMAL_COMMA, event)
            if key.startswith("\xa0"):
                self._fail(_SPACE, event)
            if key in mapping:
                first = self._lines[*location, key]
                self._fail(f"the key {key!r} is given twice, first on line {first}", event)
            self._lines[*location, key] = event.start_mark.line + 1
            mapping[key] = self._value(next(self._events), (*location, key))
        merged = mapping.pop("<<", [])
        for other in merged if isinstance(merged, list) else [merged]:
            if not isinstance(other, dict):
                raise JobFileError("<< takes a mapping", self._lines[*location, "<<"])
            mapping = other | mapping
        return mapping

    def _before(self, event: Any, length: int) -> str:
        return self._text[max(0, event.start_mark.index - length) : event.start_mark.index]

    def _string(self, event: Any) -> str:
        text: str = event.value
        self._size += len(text) // 10
        if _UNDECODED in text:
            shown = text.replace(_UNDECODED, "?")[:60]
            self._fail(f"{shown!r} is not in UTF-8; save the file as UTF-8", event)
        try:  # JSON writes a rare character as two escapes
            return text.encode("utf-16", "surrogatepass").decode("utf-16")
        except UnicodeDecodeError:
            self._fail("an escape stands for half of a character", event)

    def _scalar(self, event: Any, location: Location) -> Any:
        text = self._string(event)
        try:
            return text if event.style or event.tag else meaning(text, location)
        except ValueError as error:
            self._fail(str(error), event)
