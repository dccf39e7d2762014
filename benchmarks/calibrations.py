"""A dozen small simulators to fit, of 3 to 20 parameters of unlike size. Never tune on these.

Each has data made from known parameters, with noise of 1%. Its start is off by up to a factor of
2 in each parameter, and it prints six digits. A run takes about a millisecond.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

Rates = Callable[..., Sequence[float]]
Simulator = Callable[[Sequence[float]], np.ndarray]


def integrate(rates: Rates, y: Sequence[float], end: float, count: int, each: int) -> np.ndarray:
    """The states at `count` even times up to `end`, by `each` Runge-Kutta steps between two."""
    h, rows = end / count / each, []
    for step in range(count * each):
        t = step * h
        a = rates(t, *y)
        b = rates(t + h / 2, *(v + h / 2 * k for v, k in zip(y, a, strict=True)))
        c = rates(t + h / 2, *(v + h / 2 * k for v, k in zip(y, b, strict=True)))
        d = rates(t + h, *(v + h * k for v, k in zip(y, c, strict=True)))
        y = [v + h / 6 * (p + 2 * (q + r) + s) for v, p, q, r, s in zip(y, a, b, c, d, strict=True)]
        rows.append(y)
    return np.array(rows[each - 1 :: each])


def propagate(rates: np.ndarray, y: Sequence[float], times: np.ndarray) -> np.ndarray:
    """The states of the linear system `y' = rates @ y` at these times."""
    roots, modes = np.linalg.eig(rates)
    return np.asarray(((np.exp(np.outer(times, roots)) * np.linalg.solve(modes, y)) @ modes.T).real)


def exchanges(links: dict[tuple[int, int], float], sizes: Sequence[float]) -> np.ndarray:
    """The rates among stores of these sizes, joined by conductances. Store -1 is the outside."""
    rates = np.zeros((len(sizes) + 1,) * 2)
    for (i, j), conductance in links.items():
        rates[[i, j, i, j], [i, j, j, i]] += conductance * np.array([-1, -1, 1, 1])
    return np.asarray(rates[:-1, :-1] / np.array(sizes)[:, None])


def root(level: float) -> float:
    return math.sqrt(max(level, 0))


def draining_tank(p: Sequence[float]) -> np.ndarray:
    outlet, area, level = p

    def rates(t: float, h: float) -> list[float]:
        return [(0.02 * (1 + math.sin(t / 150)) - outlet * root(h)) / area]

    return integrate(rates, [level], 1500, 30, 1)


def epidemic(p: Sequence[float]) -> np.ndarray:
    contact, onset, recovery, first = p

    def rates(_: float, well: float, exposed: float, ill: float) -> list[float]:
        new = contact * well * ill
        return [-new, new - onset * exposed, onset * exposed - recovery * ill]

    return integrate(rates, [1e5, 0, first], 75, 25, 2)[:, ::2]


def fermenter(p: Sequence[float]) -> np.ndarray:
    growth, half, biomass_yield, death, inoculum = p

    def rates(_: float, cells: float, sugar: float) -> list[float]:
        rate = growth * max(sugar, 0) / (half + max(sugar, 0)) * cells
        return [rate - death * cells, -rate / biomass_yield]

    return integrate(rates, [inoculum, 20], 30, 20, 3)


def oral_dose(p: Sequence[float]) -> np.ndarray:
    absorption, clearance, central, flow, tissue = p
    rates = np.zeros((3, 3))
    rates[1:, 1:] = exchanges({(0, -1): clearance, (0, 1): flow}, [central, tissue])
    rates[:2, 0] = -absorption, absorption / central
    return propagate(rates, [500, 0, 0], np.geomspace(0.1, 72, 30))[:, 1]


def overflowing_tanks(p: Sequence[float]) -> np.ndarray:
    """The upper tank spills over a weir, which is a kink."""
    upper, lower, pipe, outlet, crest, weir = p

    def rates(t: float, a: float, b: float) -> list[float]:
        down = pipe * root(a) + weir * max(a - crest, 0)
        inflow = 0.004 + 0.05 * math.exp(-(((t - 500) / 250) ** 2))
        return [(inflow - down) / upper, (down - outlet * root(b)) / lower]

    return integrate(rates, [0.3, 0.2], 2000, 25, 2)


def heated_reactor(p: Sequence[float]) -> np.ndarray:
    first, first_energy, second, second_energy, side, side_energy, feed = p

    def rates(t: float, a: float, b: float, _: float) -> list[float]:
        warmth = (1 / 350 - 1 / (320 + t / 60)) / 8.314
        made = first * math.exp(first_energy * warmth) * a
        lost = side * math.exp(side_energy * warmth) * a * a
        used = second * math.exp(second_energy * warmth) * b
        return [-made - lost, made - used, used]

    return integrate(rates, [feed, 0, 0], 3600, 20, 3)


def motor(p: Sequence[float]) -> np.ndarray:
    """The current, speed and temperature of an electric motor that drives a fan."""
    resistance, inductance, constant, inertia, friction, fan, capacity, cooling = p

    def rates(t: float, current: float, speed: float, warmth: float) -> list[float]:
        volts = 12 + 6 * math.sin(9 * t)
        return [
            (volts - resistance * current - constant * speed) / inductance,
            (constant * current - (friction + fan * abs(speed)) * speed) / inertia,
            (resistance * current**2 - cooling * warmth) / capacity,
        ]

    return integrate(rates, [0, 0, 0], 1.5, 30, 2)


def gene_circuit(p: Sequence[float]) -> np.ndarray:
    """A protein represses its own gene, after an inducer is added and then washed out."""
    copying, threshold, steepness, decay, making, folding, loss, leak, washing = p

    def rates(t: float, message: float, raw: float, protein: float) -> list[float]:
        induced = math.exp(-washing * t) / (1 + (max(protein, 0) / threshold) ** steepness)
        return [
            leak + copying * induced - decay * message,
            making * message - folding * raw,
            folding * raw - loss * protein,
        ]

    return integrate(rates, [0, 0, 0], 180, 30, 2)


def building(p: Sequence[float]) -> np.ndarray:
    """Five parts of a house cool down from unlike temperatures. The first's capacity is known."""
    pairs = (0, 1), (1, 2), (2, -1), (0, -1), (0, 3), (3, 4), (4, -1)
    rates = exchanges(dict(zip(pairs, p[:7], strict=True)), [2e6, *p[7:]])
    return propagate(rates, [25, 8, 16, 35, 12], np.geomspace(600, 6e5, 24))


def river(p: Sequence[float]) -> np.ndarray:
    """Waste, ammonia, nitrite, nitrate and oxygen, downstream of an outfall."""
    decay, settling, release, first, second, uptake, airing, bed, half, *outfall = p

    def rates(_: float, *y: float) -> list[float]:
        waste, ammonia, nitrite, nitrate, oxygen = y
        aerobic = max(oxygen, 0) / (half + max(oxygen, 0))
        eaten, one, two = decay * waste, first * aerobic * ammonia, second * aerobic * nitrite
        breathed = eaten + 3.43 * one + 1.14 * two + bed
        return [
            -eaten - settling * waste,
            release * eaten - one,
            one - two,
            two - uptake * nitrate,
            airing * (9.1 - oxygen) - breathed,
        ]

    return integrate(rates, [outfall[0], outfall[1], 0.05, outfall[2], outfall[3]], 15, 20, 2)


def canal(p: Sequence[float]) -> np.ndarray:
    """A flood passes eight pools. Each has its own area and gate."""
    areas, gates = p[:8], p[8:]

    def rates(t: float, *levels: float) -> list[float]:
        flows = [2 + 9 * math.exp(-(((t - 9000) / 4000) ** 2))]
        flows += [gate * root(level) ** 3 for gate, level in zip(gates, levels, strict=True)]
        return [(flows[at] - flows[at + 1]) / area for at, area in enumerate(areas)]

    return integrate(rates, [0.6] * 8, 45000, 20, 2)


def tracer(p: Sequence[float]) -> np.ndarray:
    """A drug passes between the blood and six organs, each of which also breaks it down."""
    links = {(0, -1): p[0]} | {(0, at): p[at] for at in range(1, 7)}
    links |= {(at, -1): p[6 + at] for at in range(1, 7)}
    return propagate(exchanges(links, p[13:]), [100 / p[13], *[0] * 6], np.geomspace(0.2, 900, 20))


TRUTHS: dict[Simulator, list[float]] = {
    draining_tank: [0.015, 4.2, 2.5],
    epidemic: [6e-6, 0.3, 0.14, 40],
    fermenter: [0.32, 4.5, 0.48, 0.015, 0.12],
    oral_dose: [1.4, 3.8, 22, 6.5, 85],
    overflowing_tanks: [6, 14, 0.011, 0.02, 1.1, 0.035],
    heated_reactor: [8e-4, 52000, 3e-4, 68000, 2e-7, 35000, 1200],
    motor: [1.8, 0.15, 0.045, 2.5e-4, 3e-4, 2e-6, 3.5, 2.2],
    gene_circuit: [2.4, 900, 1.8, 0.11, 6.5, 0.07, 0.022, 0.05, 0.012],
    building: [420, 160, 55, 35, 260, 90, 18, 9e6, 1.6e7, 3.5e6, 2.4e7],
    river: [0.28, 0.09, 0.06, 0.35, 0.9, 0.12, 1.3, 0.8, 2.0, 24, 3.2, 0.9, 7.5],
    canal: [9e3, 2.1e4, 1.2e4, 3e4, 1.6e4, 8e3, 2.6e4, 1.4e4, 3.1, 5.5, 2.4, 6.8, 4, 1.9, 4.7, 3.4],
    tracer: [
        *(0.06, 1.3, 0.7, 0.25, 0.9, 0.04, 0.12),
        *(0.2, 0.05, 0.02, 0.008, 0.004, 0.015),
        *(5.2, 1.7, 0.4, 14, 28, 9, 1.1),
    ],
}


def printed(values: np.ndarray, digits: int = 6) -> np.ndarray:
    return np.array([float(f"{value:.{digits}g}") for value in values.tolist()])


class Calibration(NamedTuple):
    """It can be pickled, so it can be sent to a worker."""

    name: str
    simulator: Simulator
    truth: np.ndarray
    start: np.ndarray
    measured: np.ndarray
    sigma: np.ndarray

    def residuals(self, x: Sequence[float], digits: int | None = 6) -> np.ndarray:
        """NaN where the simulator fails. With `digits` None, its values are not rounded."""
        try:
            with np.errstate(all="ignore"):
                values = self.simulator([float(each) for each in x]).ravel().astype(float)
                values = printed(values, digits) if digits else values
                return np.asarray((values - self.measured) / self.sigma)
        except (ArithmeticError, TypeError, ValueError):
            return np.full(len(self.measured), np.nan)

    def exact(self, x: Sequence[float]) -> np.ndarray:
        return self.residuals(x, None)

    def best(self) -> tuple[np.ndarray, float]:
        """The best fit and its chi-square, which SciPy finds from the true parameters."""
        from scipy.optimize import least_squares

        tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-12)
        found = least_squares(lambda z: self.exact(z * self.truth), self.truth**0, **tight)
        return found.x * self.truth, 2 * float(found.cost)


@cache
def calibrations(seed: int = 0) -> list[Calibration]:
    """Another seed gives other starts, and other noise in the data."""
    made = []
    for number, (simulator, parameters) in enumerate(TRUTHS.items()):
        random, truth = np.random.default_rng([seed, number]), np.array(parameters, float)
        values = simulator(parameters)
        # No gauge resolves 1% of a value that is next to nothing.
        sigma = 0.01 * np.maximum(np.abs(values), 0.05 * np.abs(values).max(axis=0)).ravel()
        measured = values.ravel() + sigma * random.standard_normal(len(sigma))
        start = truth * 2 ** random.uniform(-1, 1, len(truth))
        made.append(Calibration(simulator.__name__, simulator, truth, start, measured, sigma))
    return made
