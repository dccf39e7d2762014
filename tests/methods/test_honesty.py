"""No method says `converged` away from the minimum, on random problems whose minimum is zero."""

import numpy as np
import pytest

from tests.methods.drive import solve


class Problem:
    """A random bowl. Each kind turns it into a harder problem, and returns the objective."""

    def __init__(self, seed, most=5, n=None):
        self.random = random = np.random.default_rng(seed)
        self.n = n = n or int(random.integers(2, most + 1))
        self.best, self.stretch = random.uniform(-3, 3, n), np.logspace(0, random.uniform(0, 1), n)
        self.turn = np.linalg.qr(random.normal(size=(n, n)))[0]
        self.spec = {"x0": random.uniform(-5, 5, n), "seed": seed}
        self.error, self.allowed = None, 1e-6

    def turned(self, x):
        return self.turn @ (x - self.best)

    def bowl(self, x):
        return np.sum((self.stretch * self.turned(x)) ** 2)

    def solve(self, kind, **spec):
        """Whether the search converged. Fails if it did so away from the minimum."""
        f = getattr(self, kind)()
        run = solve(f, **self.spec, **spec)
        assert not run.stop.converged or (self.error or f)(run.x) < self.allowed
        return run.stop.converged

    def bounded(self):
        """Scales from 1e-6 to 1e6, starts on and near bounds, minima inside and on the boundary."""
        random, n, best = self.random, self.n, self.best
        scale, side = 10 ** random.uniform(-6, 6, n), random.choice([-1, 0, 0, 1], n)
        lower = best - random.uniform(0.1, 5, n) * (side != 1)
        upper = best + random.uniform(0.1, 5, n) * (side != -1)
        share = random.choice([0, 1e-9, 1e-3, 0.3, 0.6, 0.999, 1], n)
        start = np.clip(lower + share * (upper - lower), lower, upper)
        slope, height = side * random.choice([0, 0.01, 3], n), 10 ** random.uniform(-6, 6)
        self.stretch **= 2
        self.spec |= {
            "x0": start * scale,
            "bounds": (np.c_[lower, upper] * scale[:, None]).tolist(),
        }
        self.allowed = 1e-7 * height
        return lambda x: height * (self.bowl(x / scale) + slope @ (x / scale - best))

    def valley(self):
        self.stretch = np.logspace(0, self.random.uniform(2, 5), self.n)
        return self.bowl

    def quartic(self):
        return lambda x: self.bowl(x) ** 2

    def offset(self):
        self.error, self.allowed = self.bowl, 1e-5
        return lambda x: 1e9 + self.bowl(x)

    def tiny(self):
        self.error = self.bowl
        return lambda x: 1e-30 * self.bowl(x)

    def shifted(self):
        self.best += 1e7
        self.spec["x0"] += 1e7
        return lambda x: np.log1p(self.bowl(x))

    def six_digits(self):
        self.error, self.allowed = self.bowl, 1e-4
        return lambda x: float(f"{2 + self.bowl(x):.6g}")

    def noisy(self):
        self.error, self.allowed = self.bowl, 0.02
        return lambda x: self.bowl(x) + np.random.default_rng(x.view(np.uint32)).normal(0, 1e-3)

    def ridge(self):
        self.allowed = 1e-4
        return lambda x: 30 * abs(self.turned(x)[0]) + self.bowl(x)

    def corner(self):
        self.allowed = 1e-4
        return lambda x: np.abs(self.turned(x)).max()

    def _tilted(self, count):
        """Planes through the minimum, and an objective that presses against them."""
        normals = self.random.normal(size=(count, self.n))
        slope = self.random.uniform(0.5, 5, count) @ normals
        self.error = lambda x: self.bowl(x) + slope @ (x - self.best)
        return normals

    def planes(self):
        self.spec["constraints"] = [
            " + ".join(f"({a})*x{i}" for i, a in enumerate(row, 1)) + f" >= {row @ self.best}"
            for row in self._tilted(self.random.integers(1, self.n + 1))
        ]
        return self.error

    def returned_planes(self):
        normals = self._tilted(self.random.integers(1, self.n + 1))
        return lambda x: (self.error(x), normals @ (x - self.best))

    def fails_beyond_a_plane(self):
        (normal,), self.allowed = self._tilted(1), 1e-4
        self.spec["x0"] = self.best + normal
        return lambda x: self.error(x) if normal @ (x - self.best) >= 0 else np.nan

    def ball(self):
        squares = " + ".join(f"x{i + 1}^2" for i in range(self.n))
        self.spec |= {"constraints": [f"{squares} <= 4"], "bounds": [[-5, 5]] * self.n}
        return lambda x: self.turn[0] @ x + 2

    def returned_ball(self):
        self.error = lambda x: self.turn[0] @ x + 2
        return lambda x: (self.error(x), [4 - x @ x])

    def integers(self, every=1):
        whole = np.arange(self.n) % every == 0
        self.best, self.stretch = np.rint(3 * self.best), self.stretch**0.5
        self.spec["variables"] = [
            {"name": f"x{i}", "start": round(3 * x), "type": "integer" if whole[i] else "real"}
            for i, x in enumerate(self.spec.pop("x0"))
        ]
        return self.bowl

    def mixed(self):
        return self.integers(every=2)


SMOOTH = [
    *("valley", "quartic", "offset", "tiny", "shifted", "six_digits", "integers", "mixed"),
    *("planes", "returned_planes", "ball", "returned_ball"),
]
ROUGH = ["noisy", "ridge", "corner", "fails_beyond_a_plane"]
OTHERS = [
    {"name": "box"},
    {"name": "spendley"},
    {"name": "spendley", "form": "gurson"},
    {"name": "multidirectional"},
    {"name": "multidirectional", "form": "gurson"},
    {"name": "hooke-jeeves"},
]


def test_convex_quadratics():
    assert sum(Problem(seed, most=8).solve("bounded") for seed in range(100)) >= 95


@pytest.mark.parametrize("kind", SMOOTH)
def test_the_default_converges(kind):
    assert all(Problem(seed).solve(kind) for seed in range(3))


@pytest.mark.parametrize("kind", ROUGH)
def test_the_default_is_honest_where_no_model_fits(kind):
    converged = [Problem(seed, most=3).solve(kind) for seed in range(3)]
    assert any(converged)


@pytest.mark.parametrize("method", OTHERS, ids=lambda method: "-".join(method.values()))
def test_other_methods(method):
    for kind in ("bounded", "valley", "planes", "returned_ball", "mixed"):
        assert Problem(0, n=3).solve(kind, method=method), kind
    Problem(0, n=2).solve("ridge", method=method)


@pytest.mark.parametrize("start", [[-13, 2], [-6, -1]])
def test_a_cusp_along_a_curve_is_not_taken_for_a_minimum(start):
    """Bukin's sixth function. From its floor, all but an exact tangent leads upwards."""
    run = solve(lambda x: 100 * abs(x[1] - x[0] ** 2 / 100) ** 0.5 + abs(x[0] + 10) / 100, start)
    lowest = [iteration.state.values[0] for iteration in run.iterations]
    assert not run.stop.converged
    assert lowest == sorted(lowest, reverse=True)


def test_restarts_that_end_elsewhere_are_given_up():
    """The start is a fluke: one low value on a slope."""
    run = solve(lambda x: abs(x[0] - 2) - 5 * (x[0] == 1), [1], stop={"max_evaluations": 9000})
    assert (run.stop.reason, run.stop.converged) == ("max_restarts", False)
    assert "end elsewhere" in run.stop.message


def test_many_variables():
    assert Problem(0, n=25).solve("bounded")


@pytest.mark.slow
@pytest.mark.parametrize("method", [{}, *OTHERS], ids=str)
@pytest.mark.parametrize("kind", ["bounded", *SMOOTH, *ROUGH])
def test_every_method_on_every_kind(kind, method):
    for seed in range(8):
        Problem(100 + seed, most=8).solve(kind, method=method)
