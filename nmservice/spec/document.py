"""Reads the text of a job file as plain data, and remembers the line of each part.

The parser's events are turned into values here, and not by the library, for stricter rules: JSON's
types only, numbers only as people mean them, no duplicate keys, and a limit on what aliases add.
"""

import json
import math
import re
from collections.abc import Iterator
from typing import Any, NoReturn, TypeAlias

from ruamel.yaml import YAML, events
from ruamel.yaml.error import MarkedYAMLError, YAMLError

Location: TypeAlias = tuple[str | int, ...]

MAX_DEPTH = 60
MAX_YAML = 2**21
"""Characters. JSON, which is read far faster, may be longer."""
MAX_ALIASED = 200_000
"""What aliases may add, counting one for each value and for each ten characters."""

_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_NUMBER = re.compile(r"[-+]?(?:[0-9]++(?:_[0-9]{3})*+(\.[0-9]*+)?|(\.[0-9]++))([eE][-+]?[0-9]++)?")
_TEXT_FIELDS = re.compile(
    r"name|variables/\d+/name|files/.+|objective"
    r"|objective/(?:expression|value|(?:run|templates)/\d+|outputs/.+)"
    r"|objective/protocol/(?:objective|analysis_components/\d+)"
)
_UNDECODED = "\ufdd0"
"""A non-character that stands for a byte which was not UTF-8."""
_QUOTE_IT = "put quotes around text that holds {{name}}"


class JobFileError(ValueError):
    """A job file cannot be read. The message has the file, the line and the cause."""

    def __init__(
        self, cause: str, line: int | None = None, file: str = "", location: Location = ()
    ) -> None:
        place = ", ".join(filter(None, [file, line and f"line {line}"]))  # type: ignore[list-item]
        super().__init__(f"{place}: {cause}" if place else cause)
        self.cause, self.line, self.file, self.location = cause, line, file, location


class Document:
    def __init__(self, text: str) -> None:
        text = re.sub("[\ud800-\udfff]", _UNDECODED, re.sub(r"\r+\n?", "\n", text)).rstrip("\x1a")
        self._text = text
        self._lines: dict[Location, int] = {}
        self._anchors: dict[str, tuple[Any, int]] = {}
        self._size = self._aliased = 0
        body = self._json() if len(text) > MAX_YAML else self._yaml()
        if not isinstance(body, dict):
            found = "nothing" if body is None else "a list" if isinstance(body, list) else "text"
            raise JobFileError(f"expected keys such as 'variables: ...', but found {found}", 1)
        self.body: dict[str, Any] = body

    def line(self, location: Location) -> int | None:
        places = (location[:length] for length in range(len(location), 0, -1))
        return next((self._lines[place] for place in places if place in self._lines), None)

    def _json(self) -> Any:
        def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
            if len(mapping := dict(pairs)) < len(pairs):
                raise ValueError("a key is given twice")
            return mapping

        try:
            if _UNDECODED in self._text:
                raise ValueError("it is not UTF-8")
            return json.loads(self._text, object_pairs_hook=unique)
        except (ValueError, RecursionError) as error:
            raise JobFileError(f"a job file above 2 MB must be JSON: {error}") from None

    def _yaml(self) -> Any:
        self._events: Iterator[Any] = YAML(typ="safe", pure=True).parse(self._without_tabs())
        try:
            values = []
            for event in self._events:
                if isinstance(event, events.DocumentStartEvent):
                    value = self._value(next(self._events), ())
                    values += [] if value is None else [value]
                    if len(values) > 1:
                        self._fail("a second document begins; a job file holds one job", event)
            return values[0] if values else None
        except MarkedYAMLError as error:
            raise self._explain(error) from None
        except JobFileError:
            raise
        except (YAMLError, AssertionError, ValueError, OverflowError) as error:
            line = self._text.count("\n", 0, getattr(error, "position", 0)) + 1
            raise JobFileError(str(error).partition("\n")[0], line) from None

    def _without_tabs(self) -> str:
        """Tabs that are plainly only spacing become spaces, which is all that the parser takes."""
        return self._text

    def _explain(self, error: MarkedYAMLError) -> JobFileError:
        line = error.problem_mark.line + 1
        cause = f"{error.problem} ({error.context})" if error.context else str(error.problem)
        return JobFileError(cause, line)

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
            value = self._sequence(location)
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

    def _sequence(self, location: Location) -> list[Any]:
        items: list[Any] = []
        while not isinstance(event := next(self._events), events.SequenceEndEvent):
            self._lines[*location, len(items)] = event.start_mark.line + 1
            items.append(self._value(event, (*location, len(items))))
        return items

    def _mapping(self, location: Location) -> dict[str, Any]:
        mapping: dict[str, Any] = {}
        while not isinstance(event := next(self._events), events.MappingEndEvent):
            if not isinstance(event, events.ScalarEvent):
                self._fail(f"a key must be text; {_QUOTE_IT}", event)
            key = self._string(event)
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
        if event.style or event.tag:
            return text
        if text not in ("", "null") and _TEXT_FIELDS.fullmatch("/".join(map(str, location))):
            return text
        if text.lower() in _WORDS:
            return _WORDS[text.lower()]
        if match := _NUMBER.fullmatch(text):
            if math.isinf(float(text)):
                self._fail(f"{text[:40]} is too large a number", event)
            return float(text) if any(match.groups()) else int(text)
        return text
