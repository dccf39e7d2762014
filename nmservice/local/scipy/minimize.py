"""`minimize` and `scipy_method`: SciPy's arguments and result fields."""

import inspect
import sys
import warnings
from collections import defaultdict
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nmservice.local.call import Function
from nmservice.local.record import Record
from nmservice.local.results import scipy_result, shown
from nmservice.local.run import HALTED, Run
from nmservice.local.scipy.keywords import Keywords
from nmservice.local.spec import make_spec
from nmservice.methods.base import Stop
from nmservice.numerics.arrays import Matrix, Vector
from nmservice.search.problem import Problem
from nmservice.search.track import Iteration, Track


def minimize(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    method: Any = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., object] | None = None,
    options: Mapping[str, Any] | None = None,
    **keywords: Any,
) -> Record:
    """Minimize `fun(x, *args)` from `x0` without derivatives, like `scipy.optimize.minimize`.

    `method` is a name, a mapping as in a job, or your own method as an object. These may be given
    as keywords or in `options`:

    - `workers`: how many points to run at once. The result does not depend on it.
    - `checkpoint`: a file that keeps every value, so that the same call goes on after a kill.
    - `preset="scipy"`: SciPy's very points, in place of our search with its check of the minimum.
    - SciPy's `maxiter`, `maxfev`, `xatol`, `fatol`, `adaptive`, `initial_simplex`, `return_all`
      and `disp`.
    - `starts`, `seed`, `goal`, `integrality`, `scale`, `step`, `timeout`, `retries`, `lookahead`,
      `on_error`, `trust_checkpoint`, and any key of a job's `stop` or `method`.

    The result has `x`, `fun`, `success`, `status`, `message`, `nit`, `nfev` and `final_simplex`.
    A point at which `fun` raises counts as the worst, and is listed in the result's `errors`. The
    exception is raised if no point has worked, or at once under a preset.
    """
    if any(given is not None and given is not False for given in (jac, hess, hessp)):
        warnings.warn("nmservice does not use jac, hess or hessp", UserWarning, stacklevel=2)
    function = Function(fun, args if isinstance(args, tuple) else (args,), None, jac is True)
    given = Keywords(options or {}, keywords)
    fields = given.job(x0, bounds, constraints, method, tol)
    spec = make_spec(fields, given.names)
    if any(variable.far_outside for variable in spec.variables):
        warnings.warn("Initial guess is not within the specified bounds", UserWarning, stacklevel=2)
    watched = callback is not None or given.return_all
    progress = _Progress(spec.problem(), callback) if watched else None
    run = Run(spec, progress.watch if progress else None)
    stop = run.finish(function, given.run_options(spec))
    as_scipy = getattr(spec.method, "preset", None) == "scipy"
    if as_scipy and progress and progress.watch_cut_step(run.search.leader, stop):
        stop = HALTED
    result = scipy_result(run, stop, as_scipy)
    if progress and given.return_all:
        result.allvecs = progress.paths[run.search.leader.index]
        if len(result.x) == 2:
            result.simplexes = progress.simplexes[run.search.leader.index]
    if given.disp:
        _display(result)
    return result


def scipy_method(fun: Callable[..., Any], x0: ArrayLike, args: Any = (), **options: Any) -> Any:
    """A `method` for `scipy.optimize.minimize`: its Nelder-Mead's answer, sooner.

    `options` may hold `workers`, `checkpoint` and all else that `nmservice.minimize` takes.
    """
    # SciPy may come to pass more arguments, and asks that a method bear with those left unset.
    given = {key: value for key, value in options.items() if value is not None}
    preset: dict[str, Any] = {} if "method" in given or "preset" in options else {"preset": "scipy"}
    result = minimize(fun, x0, args, **preset, **given)
    scipy = sys.modules.get("scipy.optimize")
    return scipy.OptimizeResult(result) if scipy else result


def plot_simplexes(
    fun: Callable[..., Any], result: Mapping[str, Any], bounds: Any = None, points: int = 60
) -> Any:
    """A Plotly figure of every simplex in a result of `minimize`, over the contours of `fun`.

    `fun` is called on a grid of `points` a side: within `bounds`, or else around the simplexes.
    """
    from nmservice import plots  # Plotly is slow to import

    if "simplexes" not in result:
        raise ValueError("result: it must be of two variables, and made with return_all=True")
    return plots.interactive(plots.contours(fun, result["simplexes"], bounds, points))


class _Progress:
    """Like SciPy, it reports every iteration but the first simplex."""

    def __init__(self, problem: Problem, callback: Callable[..., object] | None) -> None:
        if callback is not None and not callable(callback):
            raise TypeError(f"callback: expected a function, not {type(callback).__name__}")
        self._problem, self._callback = problem, callback
        self._wants_result = False
        self._last: Iteration | None = None
        self.paths: dict[int, list[Vector]] = defaultdict(list)
        self.simplexes: dict[int, list[Matrix]] = defaultdict(list)
        """For `plot_simplexes`, and so only in two variables."""
        if callback is not None:
            with suppress(ValueError):  # a built-in may have no signature
                names = set(inspect.signature(callback).parameters)
                self._wants_result = names == {"intermediate_result"}

    def watch(self, iteration: Iteration) -> bool:
        state, self._last = iteration.state, iteration
        first = iteration.start not in self.paths
        x = np.array(self._problem.to_user(state.space.start if first else state.vertices[0]))
        self.paths[iteration.start].append(x)
        if len(x) == 2:
            self.simplexes[iteration.start].append(np.array(self._problem.to_user(state.vertices)))
        if first or self._callback is None:
            return False
        try:
            if self._wants_result:
                counts = {"nit": iteration.number, "nfev": iteration.evaluations}
                fun = shown(self._problem, state.values[0])
                now = Record(x=x.copy(), fun=fun, **counts, start=iteration.start)
                self._callback(intermediate_result=now)
            else:
                self._callback(x.copy())
        except StopIteration:
            return True
        return False

    def watch_cut_step(self, track: Track, stop: Stop) -> bool:
        """SciPy also reports the step that its budget cut short."""
        last = self._last
        if stop.reason != "max_evaluations" or last is None or last.start != track.index:
            return False
        cut = last.evaluations < track.evaluations
        return cut and self.watch(last._replace(evaluations=track.evaluations))


def _display(result: Record) -> None:
    if not result.success:
        warnings.warn(result.message, RuntimeWarning, stacklevel=3)
        return
    print(result.message)
    print(f"         Current function value: {result.fun:f}")
    print(f"         Iterations: {result.nit}")
    print(f"         Function evaluations: {result.nfev}")
