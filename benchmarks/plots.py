"""Saves a benchmark's plot for the docs."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

IMAGES = Path(__file__).parent.parent / "docs" / "images"
STYLE: Any = {
    "font.size": 9,
    "axes.grid": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "grid.alpha": 0.3,
    "legend.frameon": False,
    "svg.fonttype": "none",  # text stays text, which keeps the file small
    "svg.hashsalt": "nmservice",  # the same figures give the same file
}


@contextmanager
def plot(
    name: str, columns: int = 1, size: tuple[float, float] = (6, 3.5), **options: Any
) -> Iterator[Any]:
    """Give matplotlib axes to draw on (an array if several), then save docs/images/NAME.svg."""
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context(STYLE):
        figure = Figure(figsize=size, layout="constrained")
        yield figure.subplots(1, columns, **options)
        IMAGES.mkdir(parents=True, exist_ok=True)
        figure.savefig(IMAGES / f"{name}.svg", metadata={"Date": None, "Creator": None})
