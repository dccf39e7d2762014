"""Every method by name, and the type of a job's `method` field."""

from typing import Annotated

import numpy as np

from nmservice.methods.base import Space
from nmservice.methods.box import BoxOptions
from nmservice.methods.choice import Choice
from nmservice.methods.grid import GridOptions
from nmservice.methods.hooke_jeeves import HookeJeevesOptions
from nmservice.methods.multidirectional import MultidirectionalOptions
from nmservice.methods.nelder_mead_options import NelderMeadOptions
from nmservice.methods.options import MethodOptions
from nmservice.methods.own import as_options
from nmservice.methods.quadratic.method import QuadraticOptions
from nmservice.methods.spendley import SpendleyOptions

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
