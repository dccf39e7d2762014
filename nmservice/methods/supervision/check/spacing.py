"""Measures the noise, and spaces the probes so that what they show stands clear of it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nmservice.methods.base import Step
from nmservice.methods.supervision.check.frame import Frame
from nmservice.methods.supervision.check.idle import without_effect
from nmservice.methods.supervision.check.probes import Probes
from nmservice.methods.supervision.check.site import Site, Verdict
from nmservice.methods.supervision.check.stencil import Lines, cross
from nmservice.methods.supervision.tolerance import ROUNDING, Scale
from nmservice.methods.supervision.tuning import NOISE, PROBING
from nmservice.numerics import noise as estimator
from nmservice.numerics.arrays import Mask, Vector


class Spaced(NamedTuple):
    """Probes along the axes that a model can be built on."""

    frame: Frame
    lines: Lines
    noise: Vector
    """The standard deviation of each column."""


def measure_noise(
    probes: Probes, frame: Frame, site: Site, scale: Scale, stretch: float = 1.0
) -> Step[Site]:
    """The site with its noise, from values along a line of `stretch` radii (Moré and Wild, 2011)."""
    n, levels = len(frame.axes), []
    random = np.random.default_rng([frame.space.seed, n])
    reach = max(NOISE.offset / stretch, 1) * stretch + stretch
    room = frame.scaled(np.full(n, reach / 2)).inside(probes.slack)
    for _ in range(2):
        way = random.uniform(0.5, 1, n) * random.choice([-1, 1], n)
        places = 2 - 2 * stretch / reach * estimator.places()
        points = (room or frame).points(np.outer(places, way / np.abs(way).sum()))
        values = yield from probes.ask(points)
        rows = np.array([probes.row(*pair) for pair in zip(points, values, strict=True)])
        levels.append([estimator.estimate(column).level for column in rows.T[: probes.returned]])
        if np.isnan(levels[-1]).any():  # runs fail on that side
            levels.pop()
            continue
        noise = np.sqrt(np.mean(np.square(levels), axis=0))
        site = _with_noise(site, noise, rows[:, 0], scale)
        if not site.noisy:  # else it decides so much that a second line is worth its cost
            break
    return site if levels else replace(site, noise=np.zeros(probes.returned))


def _with_noise(site: Site, noise: Vector, values: Vector, scale: Scale) -> Site:
    f = site.values[0].f
    matters = NOISE.significant * min(max(abs(f), scale.of_f(f)), abs(scale.highest - f))
    noisy = noise[0] > max(matters, 3 * estimator.rounding(values), 100 * ROUNDING * abs(f))
    limits = noise[0] > 1e-12 * max(abs(f), scale.of_f(f))
    return replace(site, noise=noise, level=float(noise[0] * limits), noisy=bool(noisy))


def space_out(
    probes: Probes, frame: Frame, site: Site, scale: Scale, least: float
) -> Step[tuple[Site, Spaced | Verdict]]:
    """Lengthen or shorten each axis, to no less than `least` sizes, until its probes tell."""
    found: Spaced | Verdict = Verdict.UNSURE
    level = tied = np.zeros(len(frame.axes), bool)
    tested, ceiling = level, np.full(len(level), np.inf)
    for _ in range(PROBING.passes):
        if (placed := frame.inside(probes.slack)) is None:
            found = found if isinstance(found, Spaced) else Verdict.CRAMPED
            break
        if (lines := (yield from cross(probes, placed))) is None:
            if isinstance(found, Spaced) or frame.lengths.max() < 4 * least:
                break
            ceiling = np.maximum(frame.lengths / 4, least)
            frame = frame.scaled(ceiling / frame.lengths)
            continue
        was_level, level = level, _level(lines)
        tied = tied | level
        if site.noise is None and not lines.exact():
            site = yield from measure_noise(probes, _usual(frame, least), site, scale)
        noise = _noise(site, placed, lines, probes.returned)
        if (was_level & ~level & ~lines.smooth(noise)).any():  # the values move in steps
            site = yield from measure_noise(probes, frame, site, scale, stretch=2)
            noise = _noise(site, placed, lines, probes.returned)
        f = lines.values[0]
        if tied.any() and noise[0] > PROBING.staircase * max(abs(f), scale.of_f(f)):
            if not (site.noisy and len(set(lines.table[:, 0])) > len(lines.table) / 2):
                return site, Verdict.FLAT
        found = Spaced(placed, lines, noise)
        factors = _factors(found, site, level, least, ceiling)
        silent = _silent(found, level, factors) & ~tested
        if silent.any():
            tested = tested | silent
            idle = yield from without_effect(probes, frame, silent, noise[0] * site.noisy)
            site = replace(site, idle=(*site.idle, *frame.axes[idle].nonzero()[1].tolist()))
            frame = replace(frame, axes=frame.axes[~idle], here=frame.here[~idle])
            level, tied, tested, ceiling, factors = (
                each[~idle] for each in (level, tied, tested, ceiling, factors)
            )
            if idle.all():
                return site, Verdict.FLAT
            if idle.any():
                found = Verdict.UNSURE
        if isinstance(found, Spaced) and (factors == 1).all():
            break
        frame = frame.scaled(factors)
    if level.any():
        return site, Verdict.FLAT if site.weights is None else Verdict.DEGENERATE
    if isinstance(found, Verdict) or (smooth := found.lines.smooth(found.noise)).all():
        return site, found
    lengths = found.frame.lengths
    if site.weights is not None and lengths[~smooth].min() > 4 * least:
        return site, Verdict.DEGENERATE if site.turns else Verdict.UNSURE
    return replace(site, steepest=float((found.lines.signal[:, 0] / lengths).max())), Verdict.KINK


def widest(frame: Frame) -> Vector:
    """By what factor each axis may still grow."""
    space = frame.space
    reach = PROBING.widest * np.maximum(frame.size, 1)
    reach = np.minimum(reach, (space.upper - space.lower) / (2.1 * PROBING.room))
    return np.asarray((reach / np.abs(frame.axes)).min(axis=1))


def _usual(frame: Frame, least: float) -> Frame:
    return frame.scaled(np.minimum(least / frame.lengths, 1))


def _level(lines: Lines) -> Mask:
    """The axes along which f stays the same on one side. It may, where a constraint changes."""
    constrained = lines.slope[:, 1:][:, lines.near[1:]].any(axis=1) & lines.signal[:, 0].any()
    return np.asarray(lines.tied & ~constrained)


def _noise(site: Site, frame: Frame, lines: Lines, returned: int) -> Vector:
    """The most of what was measured, of what printing adds, and of the rounding of x and f."""
    of_x = ROUNDING / 4 * (lines.signal / frame.lengths[:, None]).max(axis=0)
    noise = np.maximum(lines.rounding, of_x)
    printed = [estimator.rounding(column) for column in lines.table.T[:returned]]
    measured = (
        3 * np.abs(lines.quartic).max(axis=0)[:returned] if site.noise is None else site.noise
    )
    noise[:returned] = np.maximum(noise[:returned], printed)
    noise[: len(measured)] = np.maximum(noise[: len(measured)], measured)
    return np.maximum(noise, 1e-300)


def _factors(spaced: Spaced, site: Site, level: Mask, least: float, ceiling: Vector) -> Vector:
    """By how much each axis should grow."""
    frame, lines, noise = spaced
    weights = np.ones(1) if site.weights is None else site.weights
    deviation = np.abs(weights) @ noise[: len(weights)]
    slope = np.abs(lines.slope[:, 0]) / deviation
    bend = np.abs(lines.curvature[:, : len(weights)] @ weights) / deviation
    signal = np.maximum(slope, bend)
    wanted = np.minimum(PROBING.signal / slope, np.sqrt(PROBING.signal / bend))
    most = np.minimum(np.minimum(widest(frame), ceiling / frame.lengths), PROBING.growth)
    # A variable that matters only to a constraint is spaced once the Lagrangian is known.
    faint = (signal < PROBING.least_signal) & (level | ~lines.tied) | level & (signal == 0)
    faint |= level & (frame.lengths < PROBING.level)
    grown = np.where(level, most, np.minimum(np.maximum(wanted, 1.5), most))
    loud = (signal > PROBING.most_signal) & ~lines.smooth(noise) & (frame.lengths > 4 * least)
    shrunk = np.maximum(np.sqrt(PROBING.signal / signal), least / frame.lengths)
    return np.select([faint & (most > 1.2), loud & ~level], [grown, shrunk], 1.0)


def _silent(spaced: Spaced, level: Mask, factors: Vector) -> Mask:
    """The axes, each of one variable, that have shown nothing although they are long."""
    frame, lines, noise = spaced
    quiet = lines.signal[:, 0] < NOISE.resolved * noise[0]
    long = (factors == 1) & (level | ~lines.tied) | level & (frame.lengths >= PROBING.level)
    return np.asarray(quiet & long & (np.count_nonzero(frame.axes, axis=1) == 1))
