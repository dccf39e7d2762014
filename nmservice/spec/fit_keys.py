"""Some keys belong only to a fit, or only to one with error bars. Any other job refuses them."""

from typing import TYPE_CHECKING

from nmservice.spec.options import LossOptions
from nmservice.validation import refuse

if TYPE_CHECKING:
    from nmservice.spec.job import JobSpec

WAYS_TO_FIT = "give the objective `compare`, `residuals` or `returns: residuals`"


def check_error_keys(spec: "JobSpec") -> None:
    """Refuse priors, and keys about the residuals' errors, in a job that has no residuals."""
    if spec.objective.gives_residuals:
        return
    for at in (at for at, each in enumerate(spec.variables) if each.prior):
        refuse(f"a prior is for a fit; {WAYS_TO_FIT}", "variables", at, "prior")
    for key in "absolute_sigma", "correlated":
        if getattr(spec.objective, key, None):
            refuse(f"this is for residuals; {WAYS_TO_FIT}", "objective", key)


def check_fit_keys(spec: "JobSpec") -> None:
    """Refuse keys that do not suit each other or the method, which is chosen by now."""
    if getattr(spec.objective, "combine", None) and not spec.has_cases:
        refuse("this goes with `cases`", "objective", "combine")
    if spec.has_kinked_loss and spec.objective.gives_residuals:
        _check_kinked_loss(spec)
    remedy = "leave the method out" if spec.objective.gives_residuals else WAYS_TO_FIT
    if spec.scenarios and not spec.method.needs_residuals:
        refuse(f"scenarios are for a fit by least-squares; {remedy}", "objective", "scenarios")
    if spec.intervals == "profile" and not spec.method.needs_residuals:
        refuse(f"profiles are for a fit by least-squares; {remedy}", "intervals")
    if spec.objective.gives_residuals:
        if getattr(spec.objective, "combine", None):
            refuse("a fit joins its cases' residuals; leave this out", "objective", "combine")
        if spec.goal == "maximize":
            refuse("a fit minimizes its residuals; leave the goal out", "goal")
    elif spec.method.needs_residuals:
        refuse(f"{spec.method.name} needs residuals; {WAYS_TO_FIT}", "method")
    elif spec.loss != LossOptions():
        refuse(f"a loss is for residuals; {WAYS_TO_FIT}", "loss")


def _check_kinked_loss(spec: "JobSpec") -> None:
    """Such a fit has no error bars, so it takes none of the keys that shape them."""
    loss, model = f"`loss: {spec.loss.name}`", spec.error_model
    if spec.method.needs_residuals:
        refuse(f"{spec.method.name} needs a smooth loss; use quadratic for {loss}", "method")
    if spec.loss.scale != 1:
        refuse(f"{loss} has no scale", "loss", "scale")
    keys = {
        "prior": model.priors,
        "sigma: estimate": any(each.sigma == "own" for each in model.series),
        "correlated": any(each.correlated for each in model.series),
        "intervals: profile": spec.intervals == "profile",
        "scenarios": spec.scenarios,
    }
    for key in filter(keys.get, keys):
        remedy = "use a smooth loss, such as huber"
        refuse(f"{loss} gives no error bars, so it takes no `{key}`; {remedy}", "loss")
