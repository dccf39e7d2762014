"""Figures of what the method did, iteration by iteration."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from nmservice.plots import style
from nmservice.plots.style import Figure
from nmservice.spec.samples import Samples

MOST_STRIPS = 6
"""Variables that get a plot each. More share a map."""
SHADES = [[0, "rgba(59,130,246,0.06)"], [1, style.BLUE]]


def variables(samples: Samples) -> Figure:
    """The path of each variable of the best vertex."""
    declared = samples.job.spec["variables"]
    numbers = [each.number for each in samples.iterations]
    paths = [[each.x[index] for each in samples.iterations] for index in range(len(declared))]
    draw = _strips if len(declared) <= MOST_STRIPS else _map
    return draw(declared, numbers, paths)


def _strips(
    declared: list[dict[str, Any]], numbers: list[int], paths: list[list[float | None]]
) -> Figure:
    data, labels, share = [], [], 1 / len(declared)
    axes: dict[str, Any] = {}
    for index, (variable, path) in enumerate(zip(declared, paths, strict=True)):
        suffix, colour = str(index + 1) if index else "", style.colour(index)
        foot, top = max(1 - (index + 1) * share, 0), 1 - index * share - 0.05 * bool(index)
        data.append(style.line(numbers, path, colour, yaxis=f"y{suffix}"))
        log = variable["scale"] == "log"
        axes[f"yaxis{suffix}"] = style.axis(log=log, domain=[foot, top], nticks=4)
        place = {"xref": "paper", "yref": "paper", "x": 1, "y": top, "yanchor": "bottom"}
        name = {"text": style.plain(variable["name"]), "font": {"color": colour, "weight": 600}}
        labels.append(place | name | {"showarrow": False, "borderpad": 0})
    return style.figure(
        "Variables",
        data,
        xaxis=_iteration_axis(numbers, anchor=data[-1]["yaxis"]),
        annotations=labels,
        height=height(len(declared)),
        **axes,
    )


def height(variables: int) -> int:
    """Of the variables' figure, and of the simplex's, which stands beside it."""
    return max(380, 80 + 75 * min(variables, MOST_STRIPS))


def _map(
    declared: list[dict[str, Any]], numbers: list[int], paths: list[list[float | None]]
) -> Figure:
    heatmap = {
        "type": "heatmap",
        "x": numbers,
        "y": [style.plain(variable["name"]) for variable in declared],
        "z": [_shares(path) for path in paths],
        "customdata": [[x and float(f"{x:.6g}") for x in path] for path in paths],
        "hovertemplate": "%{y} = %{customdata} at %{x}<extra></extra>",
        "colorscale": SHADES,
        "zmin": 0,
        "zmax": 1,
        "colorbar": {
            "thickness": 8,
            "outlinewidth": 0,
            "tickvals": [0, 1],
            "ticktext": ["low", "high"],
        },
    }
    return style.figure(
        "Variables, each within its own range",
        [heatmap] if numbers else [],
        xaxis=_iteration_axis(numbers, showgrid=False),
        yaxis=style.axis(type="category", autorange="reversed", showgrid=False),
        height=height(len(declared)),
    )


def _shares(path: list[float | None]) -> list[float | None]:
    """Each value's place between the path's lowest and highest. Halves cannot overflow."""
    halves = [x / 2 for x in path if x is not None]
    low, high = min(halves, default=0), max(halves, default=0)
    if low == high:
        return [0.5] * len(path)
    return [None if x is None else round((x / 2 - low) / (high - low), 2) for x in path]


def size(samples: Samples) -> Figure:
    numbers = [each.number for each in samples.iterations]
    sizes = [each.size or None for each in samples.iterations]
    return style.figure(
        "Size of the simplex",
        [style.line(numbers, sizes, style.GREEN)],
        "The method holds one point" if numbers else style.NOTHING,
        xaxis=_iteration_axis(numbers),
        yaxis=style.axis("longest edge", style.suits_log(sizes)),
    )


def steps(samples: Samples) -> Figure:
    """A row for each kind of step, with its share, and a tick where it was taken."""
    iterations, data = samples.iterations, []
    for index, (step, count) in enumerate(Counter(each.step for each in iterations).most_common()):
        share = 100 * count / len(iterations)
        label = f"{style.plain(step)}  {f'{share:.0f}' if share >= 1 else '&lt;1'}%"
        tick = {"symbol": "line-ns", "line": {"color": style.colour(index), "width": 2}}
        taken = [each.number for each in iterations if each.step == step]
        data.append(
            style.dots(taken, [label] * count, style.CLEAR, 14, marker=tick)
            | {"hovertemplate": "iteration %{x}<extra></extra>"}
        )
    sampled = iterations and len(iterations) < iterations[-1].number
    return style.figure(
        f"Steps, in a sample of {len(iterations)}" if sampled else "Steps",
        data,
        xaxis=_iteration_axis([each.number for each in iterations]),
        yaxis=style.axis(type="category", autorange="reversed", showgrid=False),
    )


def _iteration_axis(numbers: Sequence[int], **more: Any) -> dict[str, Any]:
    return style.count_axis("iteration", max(numbers, default=0), **more)
