"""A spec is a job as the user submits it. Validation fills in every default.

A run is one evaluation of the objective, and a slot is a pool's room for one run. A guess is a run
that lookahead makes before the search has asked for it. A faithful method follows its published
form, or SciPy's, to the letter.
"""

import re
from copy import copy
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    ConfigDict,
    Field,
    Strict,
    TypeAdapter,
    field_validator,
    model_validator,
)

from nmservice.methods.base import Method, Space
from nmservice.methods.options import (
    EVALUATIONS_PER_VARIABLE,
    MethodOptions,
    RoundOptions,
    StopOptions,
)
from nmservice.methods.quadratic.method import MOST_VARIABLES as MOST_MODELLED
from nmservice.methods.registry import AnyMethod, AutoOptions, default_method
from nmservice.methods.versions import Versions, versions
from nmservice.numerics.error_model import ErrorModel, ErrorSeries
from nmservice.numerics.losses import OF_SIZES, Loss
from nmservice.scoring.cases import CasesScorer, ScenarioScorer
from nmservice.scoring.reweighting import Reweighted
from nmservice.scoring.scorer import Scorer
from nmservice.search.driver import Watch
from nmservice.search.equalities import Contradiction
from nmservice.search.pending import KnownValues
from nmservice.search.portfolio import Policy
from nmservice.search.problem import Problem
from nmservice.search.search import Search
from nmservice.spec.cases import Case, cases_of, scenarios_of
from nmservice.spec.comparisons import Comparison, sheet_texts
from nmservice.spec.constraints import parse_constraints
from nmservice.spec.error_model import error_series
from nmservice.spec.fields import Text, within
from nmservice.spec.files import Files
from nmservice.spec.fit_keys import check_error_keys, check_fit_keys
from nmservice.spec.objectives.union import Objective
from nmservice.spec.options import EvaluationOptions, LossOptions, NoiseOptions
from nmservice.spec.starts import Starts, auto_starts
from nmservice.spec.variables import Lower, Upper, Variable
from nmservice.spec.views import IntervalMethod
from nmservice.uncertainty.error_bars import ErrorBars
from nmservice.validation import Model, Whole, refuse
from nmworker.comparisons import MeasuredSeries
from nmworker.scenarios import ScenarioScoring
from nmworker.scores import Scoring
from nmworker.task import File, Task

MOST_VARIABLES = 1000
MOST_NUMBERS = 10**7
"""The simplices of all starts, which the server holds in memory, may have this many numbers."""
LIMITS = "max_evaluations", "max_iterations", "max_seconds", "target"
METHOD: TypeAdapter[MethodOptions] = TypeAdapter(AnyMethod)


class JobSpec(Model):
    """A job. Only the variables and the objective are required."""

    model_config = ConfigDict(frozen=False)

    name: str | None = Field(None, max_length=200)
    variables: list[Variable] = Field([], max_length=MOST_VARIABLES)
    x0: list[float] | None = Field(
        None, max_length=MOST_VARIABLES, exclude=True, description="Short for `variables`."
    )
    bounds: list[Annotated[tuple[Lower, Upper], Strict(False)] | None] | None = Field(
        None, max_length=MOST_VARIABLES, exclude=True, description="[lower, upper] for each of x0."
    )
    objective: Objective
    files: Files = Field(default_factory=dict, exclude=True)
    constraints: list[str] = Field([], max_length=1000, description="With `<=`, `>=` or `==`.")
    equality_tolerance: float = Field(1e-6, gt=0, description="Where one is not solved exactly.")
    goal: Literal["minimize", "maximize"] = "minimize"
    loss: LossOptions = Field(default_factory=LossOptions)
    intervals: IntervalMethod = Field("linear", description="How a fit's intervals are found.")
    noise: NoiseOptions | None = None
    reuse: list[Annotated[Text, Field(min_length=1, max_length=1000)]] = Field(
        [], max_length=100, description="Ids of jobs, and names of tables among `files`."
    )
    method: AnyMethod = Field(default_factory=lambda: METHOD.validate_python({}))
    starts: Starts = Field(1, description="Independent searches. With auto, as many as are useful.")
    stop: StopOptions = Field(default_factory=StopOptions)
    evaluation: EvaluationOptions = Field(default_factory=EvaluationOptions)
    seed: Whole = 0
    _given_stop: list[str]
    _guesses_by_default: bool = False
    _cases: dict[str, Case]
    _scenarios: dict[str, Case]
    _error_series: list[ErrorSeries]

    @property
    def cases(self) -> dict[str, Case]:
        """Return the job's cases by name. If it states none, it has one whose name is empty."""
        return self._cases

    @property
    def scenarios(self) -> dict[str, Case]:
        return self._scenarios

    def case(self, name: str) -> Case:
        """Return the case or the scenario that a run's key names."""
        return self._scenarios.get(name) or self._cases[name]

    @property
    def has_cases(self) -> bool:
        return self.objective.stated_cases is not None

    @property
    def stated_cases(self) -> str:
        """This text is the same for two jobs if they have the same cases, combined alike."""
        settings = [(name, sorted(case.settings.items())) for name, case in self.cases.items()]
        return repr((settings, self.combine))

    @property
    def combine(self) -> str:
        return getattr(self.objective, "combine", None) or "sum"

    @property
    def runs_per_point(self) -> int:
        """A point needs at most this many runs, since cases with the same inputs share one."""
        return len({case.run for case in self.cases.values()})

    @property
    def comparisons(self) -> list[Comparison]:
        """Return the comparisons of each case in turn. `measured` has a series for each."""
        return [each for case in self.cases.values() for each in case.objective.comparisons]

    @property
    def residual_labels(self) -> list[str]:
        """Return the labels of the residuals that follow the comparisons', where they are known."""
        labels = self.objective.residual_labels
        return [case.label(each) for case in self.cases.values() for each in labels]

    @property
    def measured(self) -> list[MeasuredSeries]:
        """Return each comparison's measurements, which were read when the job was validated."""
        return [series for case in self.cases.values() for series in case.measured]

    @property
    def given_stop(self) -> list[str]:
        """Return the keys of `stop` that the user gave. The others' defaults may depend on them."""
        return self._given_stop

    @classmethod
    def expand(cls, data: Any) -> Any:
        """Refuse a key of `stop` or `evaluation` at the top level, and say where it belongs."""
        for part, model in ("stop", StopOptions), ("evaluation", EvaluationOptions):
            for key in sorted(model.model_fields.keys() & data) if isinstance(data, dict) else ():
                refuse(f"unknown key {key!r}; did you mean {part}.{key}?", key)
        return data

    @field_validator("name")
    @classmethod
    def _one_line(cls, name: str | None) -> str | None:
        if name and (control := re.search(r"[\x00-\x1f\x7f-\x9f]", name)):
            refuse(f"a name cannot hold the control character {control[0]!r}")
        return name

    @model_validator(mode="after")
    def _complete(self) -> Self:
        self._complete_variables()
        with within("objective"):
            given = self.objective, self.variables, self.files, self.noise is not None
            self._cases = cases_of(*given)
            self._scenarios = scenarios_of(*given, self._cases)
        self._complete_errors()
        check_error_keys(self)
        space = self.problem().spaces(seed=self.seed)[0]
        if not len(space.start):
            refuse(
                "every variable is fixed or solved for, so nothing is left to search", "variables"
            )
        self._choose_method(space)
        check_fit_keys(self)
        with within("method"):
            self.method = self.method.complete(space)
        self._given_stop = sorted(self.stop.model_fields_set)
        with within("stop"):
            if self.starts == "auto":
                self.stop = self.stop.filled(
                    max_evaluations=EVALUATIONS_PER_VARIABLE * len(space.start)
                )
            self.stop = self.method.complete_stop(self.stop, space, self.fixed_starts or 1)
        self._check_starts(space)
        self._complete_lookahead()
        return self

    def _complete_errors(self) -> None:
        """Describe a fit's series."""
        objective = self.objective
        absolute, correlated = (
            getattr(objective, key, None) for key in ("absolute_sigma", "correlated")
        )
        compared = self.comparisons, self.measured
        self._error_series = error_series(*compared, absolute, bool(correlated))

    def _choose_method(self, space: Space) -> None:
        objective = self.objective
        squares = objective.gives_residuals and not self.has_kinked_loss
        if isinstance(self.method, AutoOptions):
            chosen = self.method.chosen(space, squares, objective.constrained)
            self.method = METHOD.validate_python(chosen)
        elif "method" not in self.model_fields_set and self._is_design(space):
            self.method = METHOD.validate_python("quadratic")
        elif "method" not in self.model_fields_set and self.starts == "auto":
            chosen = AutoOptions().chosen(space, squares, objective.constrained)
            self.method = METHOD.validate_python(chosen["name"])
        elif "method" not in self.model_fields_set:
            kind = objective.constrained, squares, objective.has_equalities
            self.method = METHOD.validate_python(default_method(space, *kind))

    def _is_design(self, space: Space) -> bool:
        """Say whether `quadratic` can see through the job's worst case or its limits on series."""
        has_pieces = self.objective.has_series or self.combine == "worst"
        is_design = self.has_kinked_loss if self.objective.gives_residuals else has_pieces
        return is_design and len(space.start) <= MOST_MODELLED

    @property
    def has_kinked_loss(self) -> bool:
        return self.loss.name in OF_SIZES

    @property
    def models_residuals(self) -> bool:
        """Say whether the method is given a fit's residuals, or the pieces of their loss."""
        return self.method.needs_residuals or (self.has_kinked_loss and self.method.models_outputs)

    def _complete_variables(self) -> None:
        short = self.x0 is not None
        if self.x0 is not None:
            self.variables, self.x0, self.bounds = self._from_short_form(self.x0), None, None
        if self.bounds is not None:
            refuse("bounds goes with x0; give each of `variables` a lower and an upper", "bounds")
        if not self.variables:
            refuse("a job needs at least one variable: give `variables` or `x0`", "variables")
        seen = set()
        for index, variable in enumerate(self.variables):
            if variable.name in seen:
                refuse(f"{variable.name!r} names two variables", "variables", index, "name")
            seen.add(variable.name)
            if variable.far_outside and not self.method.faithful:
                lower, upper = variable.range
                refuse(
                    f"{variable.name} starts at {variable.start}, outside its bounds "
                    f"[{lower}, {upper}]",
                    *(("x0", index) if short else ("variables", index, "start")),
                )

    def _from_short_form(self, x0: list[float]) -> list[Variable]:
        if self.variables:
            refuse("give `variables` or `x0`, not both", "x0")
        bounds = [None] * len(x0) if self.bounds is None else self.bounds
        if len(bounds) != len(x0):
            refuse(f"bounds has length {len(bounds)}, but x0 has length {len(x0)}", "bounds")
        variables = []
        for index, (start, pair) in enumerate(zip(x0, bounds, strict=True)):
            lower, upper = pair or (None, None)
            with within("bounds", index):
                name = f"x{index + 1}"
                variables.append(Variable(name=name, start=start, lower=lower, upper=upper))
        return variables

    def _check_starts(self, space: Space) -> None:
        if self.starts == "auto" and self.method.name == "grid":
            refuse("a grid covers the box by itself, so it takes no `starts: auto`", "starts")
        if self.starts != 1 and not np.isfinite([space.lower, space.upper]).all():
            refuse("several starts need a lower and an upper bound on every variable", "starts")
        if self.fixed_starts > (most := MOST_NUMBERS // len(self.variables) ** 2):
            refuse(f"{len(self.variables)} variables allow at most {most} starts", "starts")
        if self.fixed_starts > (self.stop.max_evaluations or self.fixed_starts):
            refuse("there are more starts than stop.max_evaluations", "starts")

    def _complete_lookahead(self) -> None:
        options, external = self.evaluation, self.objective.type == "external"
        if options.lookahead is None:
            self._guesses_by_default = True
            self.evaluation = options.model_copy(update={"lookahead": not external})
        elif options.lookahead and external and options.max_parallel is None:
            message = "lookahead for an external objective needs max_parallel, its number of slots"
            refuse(message, "evaluation", "lookahead")

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(variable.name for variable in self.variables)

    @property
    def error_model(self) -> ErrorModel:
        """Return what the job says of the errors in its residuals, and its priors."""
        priors = [
            each.prior.term(at, each.scale == "log")
            for at, each in enumerate(self.variables)
            if each.prior
        ]
        return ErrorModel(series=self._error_series, priors=priors, each=self._loss())

    def _loss(self) -> Loss:
        return Loss(self.loss.name, self.loss.scale)

    @property
    def weighing(self) -> object:
        """Return what decides `f` apart from the residuals and the loss: priors and estimates."""
        model = self.error_model
        return model.is_likelihood and (model.priors, [each.sigma for each in model.series])

    @property
    def fixed_starts(self) -> int:
        """This many searches start at once. With `starts: auto`, a policy starts them all."""
        return 0 if self.starts == "auto" else self.starts

    def problem(self) -> Problem:
        """Make the problem that the search sees: variables, cheap constraints, goal and loss."""
        axes = [variable.axis() for variable in self.variables]
        constraints, equalities = parse_constraints(self.constraints, self.names, axes)
        try:
            return Problem(
                axes,
                constraints,
                maximize=self.goal == "maximize",
                keep_fixed=self.method.faithful,
                equalities=list(equalities.values()),
                tolerance=self.equality_tolerance,
                loss=self.error_model.loss,
            )
        except Contradiction as error:
            refuse(str(error), "constraints", list(equalities)[error.index])

    def built_method(self, options: MethodOptions | None = None) -> Method[Any]:
        """Make the method. One for sums of squares minimizes a likelihood by reweighting."""
        method, model = (options or self.method).build(self.stop), self.error_model
        reweighs = self.method.needs_residuals and model.is_likelihood
        return Reweighted(method, model) if reweighs else method

    def search(self, watch: Watch | None = None, memory: KnownValues | None = None) -> Search:
        """Make the job's search, at its beginning."""
        return Search(
            self.built_method(),
            self.problem(),
            self.stop,
            starts=self.fixed_starts,
            seed=self.seed,
            faithful=self.method.faithful,
            replicates=self.noise.replicates if self.noise else 0,
            watch=watch,
            memory=memory,
            policies=self._policies(),
            asynchronous=isinstance(self.method, RoundOptions) and self.method.asynchronous,
        )

    def _policies(self) -> list[Policy]:
        """Make what follows the job's starts."""
        policies: list[Policy] = []
        if self.starts == "auto":
            policies.append(auto_starts(self.method, self.built_method, self.error_model))
        if self.method.needs_residuals:
            by_profile = self.intervals == "profile"
            policies.append(ErrorBars(self.error_model, by_profile, list(self.scenarios)))
        return policies

    def for_pool(self, slots: int | None, billed: bool = False) -> Self:
        """Return this job as sized for a pool with so many `slots`, or an unknown number.

        Where runs are `billed`, it makes no guesses unless its user asked for them.
        """
        spec, limit = self.model_copy(), self.evaluation.max_parallel
        if self.objective.type == "external":
            slots = limit
        if isinstance(self.method, RoundOptions):
            points = (n and max(n // self.runs_per_point, 1) for n in (slots, limit))
            spec.method = self.method.sized(*points)
        if billed and self._guesses_by_default:
            spec.evaluation = self.evaluation.model_copy(update={"lookahead": False})
        return spec

    def going_on_from(self, stored: "JobSpec", slots: int | None) -> Self:
        """Return this job with the batch size and the order for ties that `stored` began with."""
        spec, ours, theirs = self.for_pool(slots), self.method, stored.method
        kept = {"batch"} if isinstance(ours, RoundOptions) and ours.batch == "auto" else set()
        kept |= {"ties"} if ours.faithful and theirs.faithful else set()
        if ours.name == theirs.name:
            spec.method = spec.method.model_copy(update={k: getattr(theirs, k) for k in kept})
        return spec

    def adjusted(self, other: "JobSpec") -> Self:
        """Return this job with the `stop` and the `evaluation` of another."""
        spec = self.model_copy(update={"stop": other.stop, "evaluation": other.evaluation})
        spec._given_stop = other.given_stop
        return spec

    def versions(self) -> Versions:
        """Return the versions of the code that decides this job's points."""
        return versions(self.built_method())

    def differences(self, other: "JobSpec") -> set[str]:
        """Return the keys in which two jobs differ, with `stop` as `limits` and `tolerances`.

        Both are validated, so a key that a later release added has its default on each side.
        """
        ours, theirs = self._comparable_fields(), other._comparable_fields()
        return {key for key in ours if ours[key] != theirs[key]}

    def _comparable_fields(self) -> dict[str, Any]:
        fields = self.stored() | {"files": self.files}
        stop = fields.pop("stop")
        fields["cases"] = self.stated_cases, [(n, s.settings) for n, s in self.scenarios.items()]
        return fields | {"limits": [stop.pop(key) for key in LIMITS], "tolerances": stop}

    def task(self, job: str) -> Task:
        """Make what workers need for the runs of this spec, under the id `job`."""
        measured = [each.measured.model_dump() for each in self.comparisons]
        objective = self.objective.model_dump(mode="json", exclude={"cases", "scenarios"})
        return Task(
            job=job,
            objective=objective | ({"scenarios": list(self.scenarios)} if self.scenarios else {}),
            names=self.names,
            integer=tuple(variable.type == "integer" for variable in self.variables),
            files=self.run_files | sheet_texts(measured, self.files),
            timeout=self.evaluation.timeout,
            cpus=self.evaluation.cpus,
            maximize=self.goal == "maximize",
            sbatch=tuple(self.evaluation.sbatch),
        )

    @property
    def run_files(self) -> dict[str, File]:
        """Return the files that workers get: all but the tables of cases and of earlier runs."""
        ours = [
            *self.reuse,
            self.objective.stated_cases,
            getattr(self.objective, "scenarios", None),
        ]
        return {name: file for name, file in self.files.items() if name not in ours}

    def scorer(self, problem: Problem) -> Scorer:
        """Make the scorer for this job's runs, given its `problem`."""
        scorers, of_case = {}, copy(problem) if self.has_cases else problem
        if self.has_cases:  # priors and estimates of sigma belong to the whole point
            of_case.loss = self._loss()
        for name, case in self.cases.items():
            objective = case.objective.model_dump(mode="json", exclude={"cases"})
            scoring = Scoring(objective, self.names, case.measured)
            scorers[name] = Scorer(of_case, scoring, case.settings_at)
        compared = [sum(len(each.y) for each in case.measured) for case in self.cases.values()]
        scorer = scorers.get("") or CasesScorer(problem, scorers, compared, self.combine)
        for name, case in self.scenarios.items():
            objective = case.objective.model_dump(mode="json", include={"outputs"})
            objective["curves"] = [each.model_dump(mode="json") for each in case.curves]
            scoring = ScenarioScoring(objective, self.names)
            scorer.scenarios[name] = ScenarioScorer(problem, scoring, case.settings_at)
        return scorer

    def stored(self) -> dict[str, Any]:
        """Return the job as it is kept and shown: with every default, and files by name only."""
        return {**self.model_dump(mode="json"), "files": sorted(self.files)}
