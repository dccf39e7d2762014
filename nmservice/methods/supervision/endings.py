"""The ways in which a supervised search ends, and the words in which it says so."""

from nmservice.methods.base import Stop
from nmservice.methods.supervision.check.state import CheckState
from nmservice.methods.supervision.restart import Return
from nmservice.methods.supervision.state import Supervised

SMALL = Stop("tolerance", True, "The search has narrowed to the tolerances.")
SLOW = Stop("slow", True, "")
"""Never a search's end: a long search is checked now and then, in case it has stalled."""
STALLED = Stop("noise", True, "")
"""Nor is this: the values no longer draw together, so they may be noisy."""
NEAR = Stop("near", True, "")
"""Nor is this: a design's search has come near enough for the check to take the last steps."""
NO_BETTER = Stop("exhausted", True, "The method finds nothing better.")
FLAT = Stop("flat", False, "The objective is level near the best point, so it may be no minimum.")
BLIND = Stop("exhausted", False, "The best point's neighbours failed, so it may be no minimum.")
CRAMPED = Stop("exhausted", False, "The constraints leave no room to check the best point.")
UNCONFIRMED = Stop("max_restarts", False, "Neither probes nor restarts could confirm a minimum.")
ENDLESS = Stop("flat", False, "The objective levels off along a valley with no end in sight.")
ADRIFT = Stop("diverged", False, "The best point has run far off, and restarts do not agree on it.")
RUN_OFF = Stop("diverged", False, "Variables that the data do not fix have run far off.")
SLIGHT = Stop("tolerance", True, "What is left to gain is nothing beside the error bars.")
POLE = Stop("diverged", False, "The objective improves without limit towards the best point.")
ELSEWHERE = Stop(
    "max_restarts", False, "Restarts near the best point end elsewhere, so it may be no minimum."
)
EXPOSE_PIECES = (
    "The value seems to have a kink there. If your program takes a maximum itself, let it give the "
    "pieces as a series, and take `max` in `value`: the check then needs far fewer runs."
)


def by_probes(check: CheckState) -> str:
    """Say how the check confirmed a minimum."""
    local = " Integers were only moved a little." if check.space.integer.any() else ""
    if check.flat_valley:
        return f"The valley is flat, and runs far along it are no better{_within(check)}.{local}"
    evidence = "The residuals' slopes" if check.fit else "Probes all round it"
    if check.output_scales:
        evidence = "The outputs' slopes"
    return f"{evidence} confirm a minimum{_within(check)}.{local}"


def by_restarts(state: Supervised, last: Return) -> str:
    """Say how restarts confirmed a minimum."""
    if state.stage.cutting:
        return f"The slopes round it lead to nothing better, and a search from one side {last}."
    count, within = state.stage.fruitless + 1, _within(state.check) if state.check else ""
    return f"Probes and {count} restarts found nothing better{within}, and the last {last}."


def noise_hides(check: CheckState) -> Stop:
    message = f"Noise of about {check.noise_std:.2g} hides whether the best point is a minimum."
    return Stop("flat", False, message)


def _within(check: CheckState) -> str:
    kind = "noise" if check.noisy else "rounding"
    return f", to within {kind} of about {check.noise_std:.2g}" if check.noise_std else ""
