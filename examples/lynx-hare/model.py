"""The Lotka-Volterra equations, and how far they miss a table of lynx and hare pelts.

pelts.csv has the pelts (thousands) traded by the Hudson's Bay Company from 1900 to 1920, as
tabulated in P. Howard's modelling notes and the Stan example models.
"""

from functools import cache

import numpy as np

STEPS_A_YEAR = 50


@cache
def observed(table):
    """Hares and lynx, a row for each year."""
    rows = np.genfromtxt(table, delimiter=",", names=True)
    return np.column_stack([rows["hare"], rows["lynx"]])


def simulate(x, years):
    """Hares and lynx, a row for each year, by the classical Runge-Kutta method."""
    birth, predation, death, growth, hares, lynx = map(float, x)

    def rates(hares, lynx):
        return hares * (birth - predation * lynx), lynx * (growth * hares - death)

    step, rows = 1 / STEPS_A_YEAR, [(hares, lynx)]
    for _ in range(years - 1):
        for _ in range(STEPS_A_YEAR):
            h1, l1 = rates(hares, lynx)
            h2, l2 = rates(hares + step / 2 * h1, lynx + step / 2 * l1)
            h3, l3 = rates(hares + step / 2 * h2, lynx + step / 2 * l2)
            h4, l4 = rates(hares + step * h3, lynx + step * l3)
            hares += step / 6 * (h1 + 2 * h2 + 2 * h3 + h4)
            lynx += step / 6 * (l1 + 2 * l2 + 2 * l3 + l4)
        rows.append((hares, lynx))
    return np.array(rows)


def misfit(x, table="pelts.csv"):
    """The sum of squared differences of logarithms, over both species and all years."""
    pelts = observed(table)
    model = simulate(x, len(pelts))
    if not (model > 0).all():  # a species has died out, or the numbers have overflowed
        return np.inf
    return float(np.sum(np.log(model / pelts) ** 2))
