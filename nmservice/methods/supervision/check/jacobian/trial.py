"""The trial of the Gauss-Newton step, and of the directions in which it says too little.

A fit is *sloppy* if some direction is weak. Its digits cannot be had there, so the only gains that
count are those that are something beside its error bars.
"""

import math
from dataclasses import replace

import numpy as np

from nmservice.methods.base import FitLinearization, Step
from nmservice.methods.scales import first_sizes
from nmservice.methods.supervision.check.jacobian.curvature import (
    RandomProbes,
    half_hessian,
    rivals,
)
from nmservice.methods.supervision.check.jacobian.directions import Directions
from nmservice.methods.supervision.check.jacobian.linear import GaussNewtonStep, LinearModel
from nmservice.methods.supervision.check.jacobian.rays import Ray, WeakDirections
from nmservice.methods.supervision.check.jacobian.valleys import look_far
from nmservice.methods.supervision.check.no_effect import without_effect
from nmservice.methods.supervision.check.probes import Probes
from nmservice.methods.supervision.check.state import CheckSettings, CheckState, Verdict
from nmservice.methods.supervision.tolerance import WORTHWHILE, residual_variance
from nmservice.methods.supervision.tuning import (
    DIFFERENCES,
    NOISE,
    PROBING,
    STEP,
    VALLEYS,
)
from nmservice.methods.threads import one_thread
from nmservice.numerics.arrays import Mask
from nmservice.numerics.spaces import shortened, unit_rows


class StepTrial:
    def __init__(
        self,
        probes: Probes,
        check: CheckState,
        settings: CheckSettings,
        model: LinearModel,
        step: GaussNewtonStep,
    ) -> None:
        self.probes, self.check, self.settings, self.model, self.step = (
            probes,
            check,
            settings,
            model,
            step,
        )
        self.f, self.promise = model.centre.f, model.centre.f - step.f
        self.weak: Mask = (
            np.linalg.norm(model.root, axis=0) < model.thresholds
        ) & ~check.space.integer
        """The variables that barely change the residuals."""
        self.free = model.free(step, self.weak)
        self.sloppy = bool((self.weak & ~model.slopes.level).any() or not self.free.steep.all())
        self.noise = self._noise()
        self.least = max(settings.tolerance.least_gain(self.f), 3 * self.noise)
        """A gain below this may be noise, or is within the tolerances."""
        self.worthwhile = max(self.least, WORTHWHILE * model.variance)
        self.needed = self.worthwhile if self.sloppy else self.least
        """A gain above this is worth going on for."""
        self.last = False
        """This is true if the step has proved to be the last that the Jacobian has to offer."""

    def _noise(self) -> float:
        """Return the gain that noise alone may show, or that it makes a step promise."""
        check, model, (scale, tolerance, *_) = self.check, self.model, self.settings
        assert check.noise is not None
        # Where f falls to zero with a variable, neither ever settles. That is as good as noise.
        move, limits = (
            self.step.end * model.region.size,
            tolerance.x_limits(scale, model.region.centre, False),
        )
        zero = self.f <= tolerance.relative**4 * scale.of_f(self.f) and not self.sloppy
        if zero and (np.abs(move) <= limits).all():
            return self.f
        along_jacobian = check.residual_noise**2 * min(len(model.zero) / len(model.jacobian), 1)
        of_constraints = np.abs(self.step.multipliers[: len(check.noise) - 1]) @ check.noise[1:]
        return float(check.noise[0] + 3 * (along_jacobian + of_constraints) + 1e-15 * self.f)

    def try_step(self) -> Step[bool]:
        """Run the step if it is worth a run. Returns whether it was the last, or has led on."""
        check, region, move = self.check, self.model.region, self.step.end
        small, near = self._within_tolerances(1), self._within_tolerances(STEP.polish)
        slight = self.promise <= self.needed and (small or self.sloppy)
        polishes = (check.random or not small) and np.abs(move).max() <= STEP.same_errors
        if slight and not polishes:
            self.last = True
            return True
        with one_thread():
            shares = STEP.backtracking[: 1 if near or slight else None]
            points = [region.point(share * shortened(move, 1)) for share in shares]
        value, *_ = yield from self.probes.ask(points)
        missed = abs(self.model.lagrangian(points[0], value, self.step.multipliers) - self.step.f)
        borne_out = missed <= STEP.gain_error * self.promise + NOISE.chance * self.noise
        # A step that is tiny in x but takes f down by half shows that the sizes are wrong.
        negligible = self.settings.tolerance.f_limit(self.settings.scale, value.f, True)
        plunges = negligible < value.f < min(self.f / 2, self.f - self.least)
        in_vain = (
            self.promise <= STEP.spare * self.least and self.probes.value.f > self.f - self.least
        )
        self.last = (small or slight or in_vain or (near and borne_out)) and not plunges
        # In chance the step's end is the better answer, since the lowest value may be only lucky.
        if self.last and value.usable and (value.f < self.f or (check.random and borne_out)):
            self.check = check.at(points[0], value)
        return self.last or self._has_led_on()

    def _within_tolerances(self, slack: float) -> bool:
        """Test whether the step is within so many tolerances, or gains no more than noise would."""
        size = self.model.region.size
        met = self.settings.tolerance.met_by_step(
            self.step.end * size, size, self.promise, self.f, slack
        )
        return met or self.promise <= slack * self.noise

    def _has_led_on(self) -> bool:
        gain = self.check.values[0].f - self.probes.value.f
        enough = self.needed if self.last else min(STEP.least_ratio * self.promise, self.worthwhile)
        return self.probes.value.usable and gain > max(self.needed, enough)

    def verdict(self, bends: RandomProbes) -> Step[CheckState]:
        """Return the check with its verdict. `bends` are the random probes of the curvature."""
        yield from self.try_step()
        if self._has_led_on():
            return replace(self.check, verdict=Verdict.LOWER)
        level, centre = np.flatnonzero(self.model.slopes.level).tolist(), self.model.region.centre
        no_effect = yield from without_effect(
            self.probes, centre, level, self.noise if self.check.noisy else 0
        )
        with one_thread():
            rays = WeakDirections(
                self.model, self.step, self.weak, self.free, self.least, self.worthwhile
            ).rays(no_effect)
        check = replace(
            self.check,
            no_effect=tuple(no_effect),
            flat_valley=self.sloppy or len(level) > len(no_effect),
            resolution=self.worthwhile,
            prices=self.step.multipliers,
        )
        if (rise := (yield from look_far(self.model, rays, self.step, self.probes))) is None:
            return replace(check, verdict=Verdict.LOWER)
        verdict = (yield from self._lacking_curvature(bends)) if self.last else Verdict.CURVED
        if verdict:
            return (
                self._for_hessian(check)
                if verdict == Verdict.CURVED
                else replace(check, verdict=verdict)
            )
        noise_std = self.noise if max(1e-10 * self.f, 1e-20) < self.noise != self.f else 0.0
        return replace(check, verdict=self._ending(level, no_effect, rise), noise_std=noise_std)

    def _lacking_curvature(self, bends: RandomProbes) -> Step[Verdict | None]:
        """Test the curvature that Gauss-Newton lacks. Returns None if it leaves the step sound."""
        model = self.model
        if not rivals(model, self.step, bends, self.probes, self.noise):
            return None
        with one_thread():
            moves, steep = (
                self.free
                if bends.explored
                else model.free(self.step, model.slopes.level, weak=True)
            )
        variance = residual_variance(model.centre, len(model.zero))
        length = math.sqrt(max(variance / 10, PROBING.signal * self.noise))
        if (
            found := (yield from half_hessian(model, self.step, moves[steep], length, self.probes))
        ) is None:
            return Verdict.CURVED
        with one_thread():
            (hessian, lengths), moves = found, moves[steep]
            least = np.linalg.eigvalsh(hessian).min(initial=1)
            if least > STEP.least_curvature:
                return None if self.promise * (1 / least - 1) < self.worthwhile else Verdict.CURVED
            lowest = np.linalg.eigh(hessian * np.outer(lengths, lengths))[1][:, 0] * lengths @ moves
            ray = Ray.along(model, lowest / np.linalg.norm(lowest), VALLEYS.escapes, self.needed)
        if (yield from look_far(model, [ray], self.step, self.probes)) is None:
            return Verdict.LOWER
        return None if self.sloppy else Verdict.CURVED

    @one_thread()
    def _for_hessian(self, check: CheckState) -> CheckState:
        """Hand over, with the strong directions as the axes. The others have been looked along."""
        model, space, x = self.model, check.space, self.model.region.centre
        on_bound = (x == space.lower) | (x == space.upper)
        held = np.eye(len(x))[self.weak | space.integer | (on_bound & check.flat_valley)]
        moves, strong = Directions.of(model.root, model.thresholds, held)
        length = math.sqrt(max(PROBING.most_signal * self.noise / 3, self.least))
        axes = np.reshape(
            [shortened(length * move, DIFFERENCES.line) for move in moves[strong]], (-1, len(x))
        )
        return replace(check, verdict=Verdict.CURVED, axes=axes * model.region.size)

    def _ending(self, level: list[int], no_effect: list[int], rise: float) -> Verdict:
        """Return `MINIMUM`, unless the model is lost, or a variable is on its way to infinity.

        `rise` is the least by which a look along a weak direction was higher, once refitted. If it
        is well below zero, a lower point was predicted but not reached, and no claim is made.
        """
        space, x = self.probes.space, self.model.region.centre
        unbounded = np.isinf(np.where(x > space.start, space.upper, space.lower)) & ~space.integer
        unbounded[no_effect] = False
        underflows = self.sloppy and self.f < 1e-300 and self.step.residuals.any()
        if len(level) == len(x) or unbounded[level].any() or underflows:
            return Verdict.FLAT
        unit = max(residual_variance(self.model.centre, len(x)), self.least)
        if -rise > VALLEYS.promised * unit or self._is_lost(rise):
            return (
                Verdict.LOWER if self.probes.value.f < self.f - 100 * self.least else Verdict.FLAT
            )
        return Verdict.ADRIFT if (unbounded & self._has_run_off()).any() else Verdict.MINIMUM

    def _has_run_off(self) -> Mask:
        """Mark the variables that have come far from their start, and that the data do not fix.

        Such a one is not identified, or its standard error is above the whole way that it came.
        """
        assert self.check.fit
        model, space = self.model, self.probes.space
        way = np.abs(model.region.centre - space.start)
        slopes = np.linalg.norm(model.root, axis=0) / model.region.size
        unfixed = slopes * way < math.sqrt(model.variance)
        for group in FitLinearization(*self.check.fit).not_identified:
            unfixed[list(group)] = True
        far = np.where(space.log, math.log(VALLEYS.strayed), VALLEYS.strayed * first_sizes(space))
        return np.asarray(unfixed & (way > far))

    @one_thread()
    def _is_lost(self, rise: float) -> bool:
        """Test whether the model explains so little that its error bars come from the misfit.

        Either it is narrow, or its misfit is systematic while it is faint or its flat valley is
        narrow. The error bars are then no measure of what is left to gain, and only a stationary
        point will do.
        """
        model, variance = self.model, self.model.variance
        residuals = self.step.residuals
        systematic = residuals[1:] @ residuals[:-1] > residuals @ residuals / 2
        response = np.linalg.norm(model.jacobian, axis=0) * np.minimum(model.slopes.straight, 1)
        faint = response.max() ** 2 < VALLEYS.response**2 * variance and rise < variance
        shares = np.abs(unit_rows(self.free.moves[~self.free.steep])[0])
        has_faded = self._is_narrow(shares.max(axis=0, initial=0) > VALLEYS.reached)
        narrow = variance > 0 and self._is_narrow(np.ones(len(model.zero), bool))
        if not (self.sloppy and (((faint or has_faded) and systematic) or narrow)):
            return False
        moves, resolved = model.free(self.step, model.slopes.level, weak=True)
        gradient = moves @ model.half_gradient(residuals)
        return not (resolved.all() and gradient @ gradient <= self.worthwhile < rise)

    def _is_narrow(self, variables: Mask) -> bool:
        """Test whether these variables reach no more residuals than their own number."""
        columns = unit_rows(self.model.jacobian.T[variables])[0]
        reached = (np.abs(columns) > VALLEYS.reached).any(axis=0)
        return bool(variables.any() and reached.sum() <= variables.sum())
