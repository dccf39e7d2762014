"""Puts a point's values in place of `{{name}}` and `{{name:format}}`, and changes nothing else."""

import codecs
import re
from collections.abc import Mapping, Sequence
from typing import TypeAlias

from nmworker.expression import normal, suggest
from nmworker.outcomes import RunError

Values: TypeAlias = Mapping[str, float]

_PLACEHOLDER = re.compile(
    r"""\{\{(?: *(?P<escape>"\{\{"|'\{\{') *|(?P<inside>[^{}\r\n]{1,300}))\}\}"""
)
_NAME = re.compile(r"[^\W\d][\w .-]*")
_WORD = re.compile(r"(?<![\w.])[^\W\d]\w*")
_FORMAT = re.compile(r"[<>^]?[-+ ]?#?[0-9]{0,3}(?:\.[0-9]{1,2})?[deEfFgG]?")
_WIDE = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}


def named(
    names: Sequence[str], integer: Sequence[bool], x: Sequence[float], seed: int | None = None
) -> dict[str, float]:
    """The point by name, with the values of integer variables as integers, and any seed."""
    variables = zip(names, integer, x, strict=True)
    values = {normal(name): round(v) if whole else float(v) for name, whole, v in variables}
    return values if seed is None else {"seed": seed} | values


def render(text: str, values: Values) -> str:
    """Braces around what cannot be a name, such as C's `{{1, 2}}`, are left as they are."""

    def replace(match: re.Match[str]) -> str:
        if match["escape"]:
            return "{{"
        inside = _legible(match["inside"])
        name, _, form = (inside, "", "") if inside.strip() in values else inside.partition(":")
        name = name.strip()
        try:
            if name in values:
                return _format(values[name], form.rstrip())
            if _NAME.fullmatch(name):
                raise RunError(f"unknown variable {name!r}{suggest(name, values)}")
            if "," not in name and any(word in values for word in _WORD.findall(name)):
                raise RunError("only a variable's name can stand here, not an expression")
        except RunError as error:
            line = text.count("\n", 0, match.start()) + 1
            where = f" on line {line}" * ("\n" in text)
            raise RunError(f"{{{{{inside}}}}}{where}: {error}") from None
        return match[0]

    return _PLACEHOLDER.sub(replace, text)


def render_file(content: bytes, values: Values) -> bytes:
    """Every other byte stays as it is, whatever the encoding and the line ends."""
    wide = _WIDE.get(content[:2]) if len(content) % 2 == 0 else None
    codec = (wide, "surrogatepass") if wide else ("utf-8", "surrogateescape")
    return render(content.decode(*codec), values).encode(*codec)


def _legible(text: str) -> str:
    """A placeholder's text, which is taken for Windows-1252 if it is not UTF-8."""
    if re.search("[\udc80-\udcff]", text):
        text = re.sub("[\ud800-\udc7f\udd00-\udfff]", "?", text)
        text = text.encode("utf-8", "surrogateescape").decode("cp1252", "replace")
    return normal(text)


def _format(value: float, form: str) -> str:
    """With no format, the shortest text that reads back as the same double."""
    if form.endswith("d") and value != round(value):
        raise RunError(f"the format 'd' is for integers, and the value is {value!r}")
    try:
        if _FORMAT.fullmatch(form):
            whole = form.endswith("d") or (isinstance(value, int) and "." not in form)
            return format(round(value) if whole else float(value), form)
    except ValueError:
        pass
    raise RunError(f"{form!r} is not a format for a number, such as .6e, 12.4f or d")
