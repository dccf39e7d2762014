"""Results as people look at them: in tables, plots and a real Jupyter kernel."""

import sys

import numpy as np
import pandas
import pytest
from jupyter_client import KernelManager
from scipy import optimize

import nmservice
from nmservice import minimize, plots
from tests.local.helpers import START, bowl


def with_outputs(x):
    if x[0] > 1.05:
        raise ValueError("too high")
    return {"f": bowl(x), "mass": 2 * x[0], "rate": "a name that is taken"}


@pytest.mark.parametrize("keywords", [{}, {"retries": 1}], ids=["direct", "coordinated"])
def test_a_row_for_each_run(keywords):
    result = minimize(with_outputs, START, names=["rate", "area"], **keywords)
    frame = pandas.DataFrame(result.evaluations)
    assert list(frame) == ["rate", "area", "f", "status", "mass", "rate_"]
    assert len(frame) == result.runs == len(result["evaluations"])
    assert frame.loc[frame.f.idxmin(), ["rate", "area"]].tolist() == result.x.tolist()
    assert (frame.status == "failed").tolist() == (frame.rate > 1.05).tolist()
    assert set(frame.status) == {"ok", "failed"}
    for name in plots.NAMES:
        assert result.plot(name).layout.title.text


def test_the_result_after_an_interrupt():
    calls = []

    def f(x):
        if len(calls) == 20:
            raise KeyboardInterrupt
        calls.append(bowl(x))
        return calls[-1]

    with pytest.raises(KeyboardInterrupt, match="last_result"):
        minimize(f, START)
    result = nmservice.last_result()
    assert (result.reason, result.success, result.fun) == ("interrupted", False, min(calls))
    assert [row["f"] for row in result.evaluations] == calls


def test_progress_goes_to_stderr(capsys):
    minimize(bowl, START, progress=True)
    out, err = capsys.readouterr()
    assert (out, "running" in err, "finished" in err) == ("", True, True)


def test_noise_gives_seeds_and_an_error():
    def f(x, seed):
        return bowl(x) + 0.1 * np.random.default_rng(seed).normal()

    result = minimize(f, START, noise="random", method="quadratic")
    assert abs(result.fun - bowl(result.x)) < 4 * result.standard_error < 0.2
    assert [each["kind"] for each in result.findings] == ["noise"]


@pytest.mark.parametrize(
    "form",
    [
        {"constraints": "x1 + x2 == 1"},
        {"constraints": {"type": "eq", "fun": lambda x: x.sum() - 1}},
        {"constraints": optimize.LinearConstraint([[1, 1]], 1, 1)},
        {"constraints": optimize.NonlinearConstraint(np.sum, 1, 1)},
        {"equalities": True},
    ],
)
def test_an_equality_in_each_form(form):
    result = minimize(lambda x: {"f": bowl(x), "equalities": [x.sum() - 1]}, START, **form)
    slsqp = optimize.minimize(bowl, START, constraints=optimize.LinearConstraint([[1, 1]], 1, 1))
    assert result.success
    assert result.x == pytest.approx(slsqp.x, abs=1e-3)


def test_fixed_steps_and_listed_values():
    result = minimize(
        lambda x: np.sum((x - [0.33, 4, 9]) ** 2),
        [1, 1, 2],
        multiple_of=[0.1, None, None],
        values=[None, [1, 2.2, 4.7, 10], None],
        fixed=[False, False, True],
    )
    assert (result.x.tolist(), result.success) == ([0.3, 4.7, 2], True)


@pytest.fixture
def kernel(tmp_path):
    manager = KernelManager(transport="ipc", ip=str(tmp_path / "kernel"))
    manager.kernel_spec.argv[0] = sys.executable
    manager.start_kernel(cwd=tmp_path)
    client = manager.client()
    client.start_channels()
    try:
        client.wait_for_ready(60)
        yield manager, client
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)


def test_in_a_jupyter_kernel(kernel):
    manager, client = kernel
    shown = []

    def run(code, on_message=lambda _: None):
        shown.clear()

        def hook(message):
            shown.append(message["content"].get("data", {}))
            on_message(message)

        return client.execute_interactive(code, output_hook=hook, timeout=120)["content"]

    def html():
        return [data["text/html"] for data in shown if "text/html" in data]

    run("import time, nmservice\ndef f(x): return (x[0] - 3) ** 2")
    run("result = nmservice.minimize(f, [1], names=['<b>rate'], workers=2, progress=True); result")
    assert "<progress" in html()[0] and "<table>" in html()[-1] and "&lt;b&gt;rate" in html()[-1]
    run("result.plot()")
    assert any("application/vnd.plotly.v1+json" in data for data in shown)

    def interrupt(message):
        if "hanging" in message["content"].get("text", ""):
            manager.interrupt_kernel()

    run("def g(x): return f(x) if x[0] < 2 else (print('hanging', flush=True), time.sleep(100))")
    assert run("nmservice.minimize(g, [1])", interrupt)["ename"] == "KeyboardInterrupt"
    run("nmservice.last_result()")
    assert "interrupted" in html()[-1]
