"""Every method by name, and the type of a job's `method` field."""

from typing import Annotated

import numpy as np

from nmservice.methods.base import Space
from nmservice.methods.grid import GridOptions
from nmservice.methods.hooke_jeeves import HookeJeevesOptions
from nmservice.methods.options import MethodOptions
from nmservice.methods.own import as_options
from nmservice.methods.quadratic.method import QuadraticOptions
from nmservice.methods.simplex.box import BoxOptions
from nmservice.methods.simplex.multidirectional import MultidirectionalOptions
from nmservice.methods.simplex.presets import NelderMeadOptions
from nmservice.methods.simplex.spendley import SpendleyOptions
from nmservice.validation import Choice

BUILT_IN: list[type[MethodOptions]] = [
    NelderMeadOptions,
    BoxOptions,
    SpendleyOptions,
    MultidirectionalOptions,
    HookeJeevesOptions,
    GridOptions,
    QuadraticOptions,
]
METHODS = Choice("method", MethodOptions, BUILT_IN, as_options, default="nelder-mead")
AnyMethod = Annotated[MethodOptions, METHODS]


def default_method(space: Space, constrained: bool) -> str:
    boxed = np.isfinite([space.lower, space.upper]).all()
    return "box" if constrained and boxed else "nelder-mead"
