"""The files that NOMAD's blackboxes and Dakota's analysis drivers read and write.

Sources: the manuals of NOMAD 4 ("Basic usage") and of Dakota ("Coupling to a simulation").
"""

import json
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from nmworker.outcomes import RunError
from nmworker.reading import count_fault, quote, read_number

NOMAD_INPUT = "nomad-input.txt"
NOMAD_OUTPUT = f"{NOMAD_INPUT}.output"
NOMAD_OBJECTIVES = ("OBJ", "OBJ-R")
NOMAD_CONSTRAINTS = ("PB", "CSTR", "EB", "F", "PB-R")
DAKOTA_PARAMETERS = "params.in"
DAKOTA_RESULTS = "results.out"
DAKOTA_INFINITY = 1e30
_NUMERIC = re.compile(r"[-+*]|[.,]?\d|(?:nan|inf|infinity)$", re.IGNORECASE)


class Response(NamedTuple):
    f: float
    constraints: list[float]
    """In our sense: met when at least zero."""
    outputs: dict[str, Any]


def nomad_input(values: Mapping[str, float]) -> str:
    return " ".join(map(repr, values.values())) + "\n"


def nomad_labels(types: Sequence[str]) -> list[str]:
    """The outputs' names, by type and place: `OBJ_1`, `PB_2`."""
    return [
        f"{kind.removesuffix('-R').replace('-', 'NOTHING')}_{i}" for i, kind in enumerate(types, 1)
    ]


def nomad_response(protocol: Mapping[str, Any], line: str) -> Response:
    """NOMAD's constraints are met when at most zero."""
    types, words = protocol["output_types"], line.split()
    if len(words) != len(types):
        raise count_fault(len(words), len(types), line)
    outputs: dict[str, Any] = {}
    for position, (kind, word) in enumerate(zip(types, words, strict=True), 1):
        name = f"{'NOTHING' if kind == '-' else kind}_{position}"
        try:
            outputs[name] = read_number(word)
        except RunError as error:
            if kind == "OBJ" or kind in NOMAD_CONSTRAINTS:
                raise RunError(f"value {position} ({kind}): {error}") from None
            outputs[name] = word
    pairs = list(zip(types, outputs.values(), strict=True))
    f = next(value for kind, value in pairs if kind == "OBJ")
    return Response(f, [0.0 - v for kind, v in pairs if kind in NOMAD_CONSTRAINTS], outputs)


def dakota_parameters(
    protocol: Mapping[str, Any], values: Mapping[str, float], driver: str, number: int
) -> str:
    """Continuous variables come before integers. Reals get the 17 digits that lose nothing."""
    variables = sorted(values.items(), key=lambda item: isinstance(item[1], int))
    reals = [name for name, value in variables if not isinstance(value, int)]
    labels, components = dakota_labels(protocol), protocol["analysis_components"]
    if protocol["format"] == "json":
        document = {
            "variables": [{"label": name, "value": value} for name, value in variables],
            "responses": [{"label": label, "active_set": 1} for label in labels],
            "derivative_variables": [{"label": name, "id": i} for i, name in enumerate(reals, 1)],
            "analysis_components": [{"driver": driver, "component": text} for text in components],
            "eval_id": str(number),
            "metadata": [],
        }
        return json.dumps(document, indent=2) + "\n"
    blocks: dict[str, list[tuple[object, str]]] = {
        "variables": [(v if isinstance(v, int) else f"{v:.16e}", name) for name, v in variables],
        "functions": [(1, f"ASV_{i}:{label}") for i, label in enumerate(labels, 1)],
        "derivative_variables": [(i, f"DVV_{i}:{name}") for i, name in enumerate(reals, 1)],
        "analysis_components": [(c, f"AC_{i}:{driver}") for i, c in enumerate(components, 1)],
    }
    lines = [line for tag, block in blocks.items() for line in [(len(block), tag), *block]]
    lines += [(number, "eval_id"), (0, "metadata")]
    return "".join(f"{value!s:>43} {tag}\n" for value, tag in lines)


def dakota_response(protocol: Mapping[str, Any], text: str) -> Response:
    """Each inequality is `lower <= g <= upper`, and each finite limit is one constraint."""
    labels = dakota_labels(protocol)
    read = _json_values if protocol["format"] == "json" else _standard_values
    f, *rest = values = read(text.strip(), labels)
    constraints = []
    for limits, value in zip(protocol["inequalities"], rest, strict=True):
        if limits["lower"] is not None and limits["lower"] > -DAKOTA_INFINITY:
            constraints.append(value - limits["lower"])
        if limits["upper"] is not None and limits["upper"] < DAKOTA_INFINITY:
            constraints.append(limits["upper"] - value)
    return Response(f, constraints, dict(zip(labels, values, strict=True)))


def dakota_labels(protocol: Mapping[str, Any]) -> list[str]:
    """The responses in order: the objective or the residuals, inequalities, equalities."""
    first = protocol["calibration_terms"] or [protocol["objective"]]
    if isinstance(first, int):
        first = [f"least_sq_term_{i + 1}" for i in range(first)]
    return [*first, *(each["name"] for each in protocol["inequalities"] + protocol["equalities"])]


def _standard_values(text: str, labels: list[str]) -> list[float]:
    if text[:4].lower() == "fail":
        raise RunError(f"the driver reported a failure: {quote(text)}")
    values: list[float] = []
    given: list[str] = []
    # Some drivers write gradients, in square brackets, though none were asked for.
    for word in text.partition("[")[0].split():
        if len(given) < len(values) and (word in labels or not _NUMERIC.match(word)):
            given += [""] * (len(values) - len(given) - 1) + [word]
        else:
            values.append(read_number(word))
    if len(values) != len(labels):
        raise count_fault(len(values), len(labels), text)
    if given != labels and sorted(given) == sorted(labels):
        raise RunError(f"the values are labelled {given}, but the job's order is {labels}")
    return values


def _json_values(text: str, labels: list[str]) -> list[float]:
    try:
        document = json.loads(text, parse_float=str, parse_int=str, parse_constant=str)
    except (ValueError, RecursionError) as error:
        raise RunError(f"not JSON ({error}): {quote(text)}") from None
    if isinstance(document, dict) and str(document.get("fail")).lower() in ("true", "1"):
        raise RunError(f"the driver reported a failure: {quote(text)}")
    functions = document.get("functions") if isinstance(document, dict) else None
    for label in labels:
        if not isinstance(functions, dict) or label not in functions:
            raise RunError(f"'functions' has no {label!r}: {quote(text)}")
    assert isinstance(functions, dict)
    return [read_number(str(functions[label])) for label in labels]
