"""Whether a long job costs more for each evaluation, or to fetch, than one a tenth as long."""

import statistics
import sys
import tempfile
import time
from pathlib import Path

import psutil

from nmservice.spec.views import ENDED
from tests.servers import Server

VARIABLES = 20
ROSENBROCK = " + ".join(f"100*(x{i + 1} - x{i}^2)^2 + (1 - x{i})^2" for i in range(1, VARIABLES))


def measure(server: Server, evaluations: int) -> dict[str, float]:
    """Run four searches side by side on real Ray, and watch the server's memory meanwhile."""
    process = psutil.Process(server.process.pid)
    before = peak = process.memory_info().rss
    id = server.submit(
        {
            "x0": [-1.2] * VARIABLES,
            "bounds": [[-5, 5]] * VARIABLES,
            "objective": ROSENBROCK,
            "starts": 4,
            "stop": {"max_evaluations": evaluations, "x_tolerance": 0, "f_tolerance": 0},
        }
    )
    while (job := server.job(id, wait=1))["status"] not in ENDED:
        peak = max(peak, process.memory_info().rss)
    runs = job["progress"]["runs"]
    return {
        "runs": runs,
        "ms a run": job["timing"]["seconds"] / runs * 1e3,
        "ms to fetch": statistics.median(fetch_seconds(server, id) for _ in range(300)) * 1e3,
        "MB of growth": (peak - before) / 1e6,
    }


def fetch_seconds(server: Server, id: str) -> float:
    began = time.perf_counter()
    server.job(id)
    return time.perf_counter() - began


def main(quick: bool) -> None:
    size = 1000 if quick else 10_000
    with tempfile.TemporaryDirectory() as name, Server(Path(name), workers=2) as server:
        measure(server.start(), 200)
        short, long = measure(server, size), measure(server, 10 * size)
    for name in short:
        ratio = long[name] / short[name] if short[name] else float("nan")
        print(f"{name:>14} {short[name]:12,.2f} {long[name]:12,.2f} {ratio:8.2f} times")


if __name__ == "__main__":
    main("--quick" in sys.argv)
