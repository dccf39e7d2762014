"""The Lotka-Volterra equations for hares and lynx.

pelts.csv has the pelts (thousands) traded by the Hudson's Bay Company from 1900 to 1920, as
tabulated in P. Howard's modelling notes and the Stan example models.
"""

import numpy as np

FIRST_YEAR, YEARS = 1900, 20
STEPS_A_YEAR = 50


def populations(x):
    """A table of hares and lynx over the years, by the classical Runge-Kutta method."""
    birth, predation, death, growth, hares, lynx = map(float, x)

    def rates(hares, lynx):
        return hares * (birth - predation * lynx), lynx * (growth * hares - death)

    step, rows = 1 / STEPS_A_YEAR, [(hares, lynx)]
    for _ in range(YEARS * STEPS_A_YEAR):
        h1, l1 = rates(hares, lynx)
        h2, l2 = rates(hares + step / 2 * h1, lynx + step / 2 * l1)
        h3, l3 = rates(hares + step / 2 * h2, lynx + step / 2 * l2)
        h4, l4 = rates(hares + step * h3, lynx + step * l3)
        hares += step / 6 * (h1 + 2 * h2 + 2 * h3 + h4)
        lynx += step / 6 * (l1 + 2 * l2 + 2 * l3 + l4)
        rows.append((hares, lynx))
    hare, lynx = np.transpose(rows)
    return {"year": FIRST_YEAR + np.arange(len(rows)) / STEPS_A_YEAR, "hare": hare, "lynx": lynx}
