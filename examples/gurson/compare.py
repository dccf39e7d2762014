"""Gurson's comparison of direct searches: many starts, small budgets, random bumpy functions.

    python examples/gurson/compare.py [--starts 200] [--variables 2] [--seed 0] [--out gurson.html]

It draws the density of each method's best values, with the function's local minima marked.
"""

import argparse

import numpy as np
import plotly.graph_objects as go
from plotly.colors import qualitative
from plotly.subplots import make_subplots

from nmservice import minimize

BUDGETS = (20, 50)
SIDE = 10
# As in the thesis: steps of 2 along the axes, and infinity outside the box.
SIMPLEX = {"simplex": {"type": "axes", "length": 2, "outside": "keep"}}
NELDER_MEAD = {"name": "nelder-mead", "bounds": "barrier", **SIMPLEX}
SPENDLEY = {"name": "spendley", "form": "gurson", **SIMPLEX}
METHODS = {
    "Nelder-Mead, Avriel's ties": {**NELDER_MEAD, "acceptance": "avriel"},
    "Nelder-Mead": NELDER_MEAD,
    "Spendley, age 2(n+1)": {**SPENDLEY, "max_age": "2(n+1)"},
    "Spendley, age n+1": SPENDLEY,
    "Sequential multidirectional": {"name": "multidirectional", "form": "gurson", **SIMPLEX},
    "Hooke-Jeeves": {"name": "hooke-jeeves", "length": 2},
}


def bumpy(random, n, trend):
    """Like Trosset's krigifier: a trend, and a smooth surface through random heights."""
    sites = random.uniform(0, SIDE, (15 * n, n))

    def closeness(x):
        return np.exp(-((x - sites) ** 2).sum(axis=-1) / n)

    covariance = closeness(sites[:, None]) + 1e-6 * np.eye(len(sites))
    heights = 15 * np.linalg.cholesky(covariance) @ random.normal(size=len(sites))
    weights = np.linalg.solve(covariance, heights)
    return lambda x: closeness(x) @ weights + trend * ((x - SIDE / 2) ** 2).sum()


def best_values(f, start, method):
    """The best value within each budget."""
    given = {"method": {**method, "restart": "none"}, "bounds": [(0, SIDE)] * len(start)}
    return [minimize(f, start, maxfev=budget, **given).fun for budget in BUDGETS]


def local_minima(f, starts):
    """Small first steps keep each search in the basin where it starts."""
    ends = [minimize(f, x, bounds=[(0, SIDE)] * len(x), step=0.1) for x in starts]
    return {round(end.fun, 3) for end in ends if end.success}


def draw(figure, row, results, minima):
    everything = np.array(list(results.values()))
    width = np.ptp(everything) / 60
    grid = np.linspace(min(everything.min(), *minima) - 3 * width, everything.max(), 300)
    for (name, values), colour in zip(results.items(), qualitative.D3, strict=False):
        for column, best in enumerate(values.T, 1):
            bells = np.exp(-(((grid[:, None] - best) / width) ** 2) / 2)
            density = bells.mean(axis=1) / (width * np.sqrt(2 * np.pi))
            # The two Nelder-Meads nearly coincide, so the one that is drawn on top is dashed.
            style = {"color": colour, "dash": "dash" if name == "Nelder-Mead" else "solid"}
            line = go.Scatter(x=grid, y=density, name=name, legendgroup=name, line=style)
            figure.add_trace(line.update(showlegend=row == column == 1), row, column)
    for minimum in minima:
        figure.add_vline(minimum, row=row, line={"dash": "dot", "color": "grey", "width": 1})


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--starts", type=int, default=200, help="the thesis has 1000")
    parser.add_argument("--variables", type=int, default=2)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", default="gurson.html")
    args = parser.parse_args()

    n, trends = args.variables, {"Constant": 0, "Quadratic": 1}
    starts = np.random.default_rng([args.seed, 1]).uniform(0, SIDE, (args.starts, n))
    titles = [f"{trend} trend, {budget} evaluations" for trend in trends for budget in BUDGETS]
    figure = make_subplots(2, 2, subplot_titles=titles, x_title="Best value", y_title="Density")
    for row, (name, trend) in enumerate(trends.items(), 1):
        f = bumpy(np.random.default_rng(args.seed), n, trend)
        results = {
            label: np.array([best_values(f, start, method) for start in starts])
            for label, method in METHODS.items()
        }
        draw(figure, row, results, local_minima(f, starts[:100]))
        print(f"{name} trend: the mean best value after {BUDGETS} evaluations")
        for label, values in results.items():
            print(f"  {label:28}", *(f"{mean:8.2f}" for mean in values.mean(axis=0)))
    title = f"{args.starts} starts in {n} variables. Dotted lines are local minima."
    figure.update_layout(title=title, template="simple_white").write_html(args.out)
    print("Wrote", args.out)


if __name__ == "__main__":
    main()
