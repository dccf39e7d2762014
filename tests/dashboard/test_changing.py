"""Editing, steering and comparing jobs in real Chromium. The tests share one service."""

import re
from itertools import combinations

import pytest
from playwright.sync_api import expect

from nmservice.dashboard.submit import EXAMPLES
from tests import browsers, services
from tests.browsers import button, open_drawn
from tests.release import features
from tests.servers import until
from tests.virtual import ROSENBROCK

EXTERNAL = {"x0": [0, 0], "objective": {"type": "external"}}
MODEL = "def f(x):\n    return x[0] ** 2 + float(open('data/offset.txt').read())\n"
PYTHON = "x0: [3]\nobjective: {function: 'model:f'}\nstop: {max_evaluations: 3}\n"
SMALL_FIT = {
    "name": "a diode with a rather long name, tried for the second time",
    "variables": [
        {"name": "saturation_current", "start": 1e-9, "scale": "log"},
        {"name": "ideality", "start": 1, "lower": 0.5, "upper": 1.5},
    ],
    "objective": {"function": "m:f", "returns": "residuals"},
    "files": {"m.py": "f = lambda x: [x[0] * 1e9 - 2, x[0] * 1e9 - 2.1, x[1] - 1.6, 0.1]"},
}
FLAKY = {
    "x0": [0],
    "objective": {"run": ["awk", "BEGIN { x = {{x1}}; if (x > 0.8) exit 1; print (x - 1)^2 }"]},
    "method": "hooke-jeeves",
    "evaluation": {"retries": 1, "lookahead": False},
    "stop": {"max_evaluations": 25},
}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with services.service(tmp_path_factory.mktemp("site") / "site.db") as site:
        yield site


@pytest.fixture
def page(page, site):
    """It is signed in, and draws no figures, which take most of a page's time."""
    page.route(re.compile("(plotly.min|figures).js"), lambda route: route.fulfill(body=""))
    page.context.request.post(f"{site.url}/session", headers={"X-Sign-In": site.token})
    yield page
    page.goto("about:blank")


def file(name, text):
    return {"name": name, "mimeType": "text/plain", "buffer": text.encode()}


def submitted(page, site, label="Submit"):
    button(page, label).click()
    page.wait_for_url("**/jobs/*")
    return site.wait(page.url.rpartition("/")[2])


def tell(site, id, **outcome):
    (point,) = until(lambda: site.http.post(f"/v1/jobs/{id}/ask").json()["points"])
    site.http.post(f"/v1/jobs/{id}/tell", json={"id": point["id"], **outcome}).raise_for_status()


def test_files_are_added_replaced_and_removed_one_by_one(page, site, tmp_path):
    (tmp_path / "data" / "__pycache__").mkdir(parents=True)
    (tmp_path / "data" / "__pycache__" / "junk.pyc").write_text("")
    (tmp_path / "data" / "offset.txt").write_text("100")
    page.goto(f"{site.url}/submit")
    page.get_by_label("Job file").fill(PYTHON)
    button(page, "Check").click()
    faults, paths = page.locator("#faults"), page.locator("#files code")
    expect(faults).to_contain_text(re.compile("Line 2.*'model.py' is missing"))
    page.get_by_label("Add files").set_input_files(file("model.py", MODEL))
    expect(faults).to_have_text("The job is valid.")
    page.get_by_label("Add a folder").set_input_files(tmp_path / "data")
    page.get_by_label("Add files").set_input_files(file("offset (1).txt", "200"))
    expect(paths).to_have_text(["data/offset.txt", "model.py", "offset (1).txt"])
    expect(faults).to_contain_text("nothing in the job names 'offset (1).txt'")
    button(page, "Remove offset (1).txt").click()
    first = submitted(page, site)
    assert first["spec"]["files"] == ["data/offset.txt", "model.py"]
    assert 100 < first["best"]["f"] < 110

    page.get_by_role("link", name="Edit and run again").click()
    expect(page.get_by_label("Job file")).to_have_value(re.compile(r"return x\[0\] \*\* 2"))
    page.get_by_label("Replace data/offset.txt").set_input_files(file("offset (1).txt", "200"))
    expect(page.locator("#files")).to_contain_text("replaced, 3 bytes")
    page.get_by_label("Add files").set_input_files(file("offset.txt", "3000"))
    expect(page.locator("#files li")).to_have_text([re.compile("replaced, 4 bytes")])
    assert 3000 < submitted(page, site)["best"]["f"] < 3010


def test_a_job_comes_back_from_the_editor_unchanged(page, site):
    objective = {"function": "m:f", "args": {"smooth": "no"}}
    job = {"x0": [1], "objective": objective, "noise": "random", "stop": {"max_evaluations": 3}}
    first = site.run(job | {"files": {"m.py": "f = lambda x, smooth: x[0] ** 2"}})
    page.goto(f"{site.url}/submit?from={first['id']}")
    assert submitted(page, site)["spec"] == first["spec"] | {"reuse": [first["id"]]}


def test_the_editor_marks_a_comparisons_fault_and_inline_text_that_is_replaced(page, site):
    page.goto(f"{site.url}/submit")
    editor, marked = page.get_by_label("Job file"), page.locator("#lines .faulty")
    comparison = "    simulated: {y: 1}\n    measured:\n      z: 1"
    editor.fill(f"x0: [1]\nobjective:\n  run: [cat]\n  compare:\n{comparison}")
    button(page, "Check").click()
    expect(marked.last).to_have_text("z: 1")
    editor.fill(PYTHON + "files:\n  model.py: old")
    page.get_by_label("Add files").set_input_files(file("model.py", "f = lambda x: 7"))
    expect(page.locator("#faults")).to_contain_text("in place of this text")


def test_a_warning_stops_the_first_submit_even_on_a_double_click(page, site):
    before = site.store.jobs.page(1).items
    page.goto(f"{site.url}/submit")
    page.get_by_label("Job file").fill(PYTHON)
    button(page, "Submit").dblclick(delay=100)
    expect(button(page, "Submit anyway")).to_be_visible()
    assert [job.id for job in site.store.jobs.page(1).items] == [job.id for job in before]
    assert submitted(page, site, "Submit anyway")["status"] == "failed"


def test_a_typed_job_outlives_an_example_a_reload_and_a_revoked_token(page, site):
    token = site.store.tokens.create("typist", "write")
    page.context.request.post(f"{site.url}/session", headers={"X-Sign-In": token})
    page.goto(f"{site.url}/submit")
    editor, examples = page.get_by_label("Job file"), page.get_by_label("Example")
    editor.fill(PYTHON)
    page.get_by_label("Add files").set_input_files(file("model.py", MODEL))
    expect(page.locator("#faults")).to_have_text("The job is valid.")
    examples.select_option(label="A program")
    expect(editor).to_have_value(EXAMPLES["A program"])
    editor.fill("name: another")
    examples.select_option(label="Your draft 1")
    page.reload()
    expect(editor).to_have_value(PYTHON)

    site.store.tokens.revoke("typist")
    button(page, "Submit").click()
    page.get_by_label("Token").fill(site.token)
    button(page, "Sign in").click()
    expect(editor).to_have_value(PYTHON)
    expect(page.locator("#files code")).to_have_text(["model.py"])
    assert "401" in page.errors.pop()


def test_a_click_on_a_faults_line_brings_it_into_view(page, site):
    page.goto(f"{site.url}/submit")
    editor = page.get_by_label("Job file")
    editor.fill("seed: a\nx0: [1]\nobjective: x1\n" + "\n" * 59 + "goal: up\n" + "\n" * 60)
    button(page, "Check").click()
    expect(editor).to_have_attribute("aria-invalid", "true")
    for line, text in (1, "seed: a"), (63, "goal: up"), (1, "seed: a"):
        button(page, f"Line {line}").click()
        expect(page.locator("#lines .faulty", has_text=text)).to_be_in_viewport()


@pytest.mark.parametrize(
    ("limit", "value"), [("max_evaluations", 4), ("max_iterations", 2), ("max_seconds", 1e-6)]
)
def test_a_job_on_a_bound_is_taken_further_whichever_budget_is_spent(page, site, limit, value):
    job = {"x0": [1, 0], "bounds": [[0, 1], [-9, 9]], "objective": "(x1 - 2)^2 + 9 * x2^2"}
    ended = site.run(job | {"method": "hooke-jeeves", "stop": {limit: value}})
    assert ended["stop"]["reason"] == limit
    page.goto(f"{site.url}/jobs/{ended['id']}")
    button(page, "Double the budget").dblclick()
    until(lambda: site.job(ended["id"])["spec"]["stop"][limit] >= 2 * value)
    expect(page.locator("#trouble")).to_be_hidden()


def test_a_double_click_pauses_once_and_a_cancelled_job_is_resumed(page, site):
    id = site.submit(EXTERNAL)
    page.goto(f"{site.url}/jobs/{id}")
    verdict, calls = page.locator("#verdict"), []
    page.on("request", lambda request: request.method == "POST" and calls.append(request.url))
    button(page, "Pause").dblclick(delay=150)
    expect(verdict).to_contain_text("Paused")
    button(page, "Cancel").click()
    button(page, "Keep it").click()
    button(page, "Cancel").click()
    expect(page.get_by_role("dialog")).to_contain_text("you can resume it later")
    button(page, "Cancel the job").click()
    expect(verdict).to_contain_text("Cancelled")
    button(page, "Resume").click()
    expect(button(page, "Pause")).to_be_visible()
    assert [url.rpartition("/")[2] for url in calls] == ["pause", "cancel", "resume"]


def test_a_question_that_is_dismissed_and_asked_again_at_once_takes_its_answer(page, site):
    id = site.submit(EXTERNAL)
    page.goto(f"{site.url}/jobs/{id}")
    button(page, "Cancel").evaluate(
        """button => new Promise((resolve) => {
          const dialog = document.querySelector("dialog");
          dialog.addEventListener("close", resolve); // a busy browser sends this late
          button.click();
          dialog.close();
          button.click();
        })"""
    )
    button(page, "Cancel the job").click()
    expect(page.locator("#verdict")).to_contain_text("Cancelled")


def test_one_click_on_a_remedy_opens_the_new_job(page, site):
    objective = {"function": "m:f", "returns": "residuals"}
    walk = "np.random.default_rng(0).normal(size=60).cumsum()"
    model = f"import numpy as np\nf = lambda x: x[0] - {walk}"
    id = site.run({"x0": [1], "objective": objective, "files": {"m.py": model}})["id"]
    page.goto(f"{site.url}/jobs/{id}")
    button(page, "Run again with correlated: true").dblclick()
    page.wait_for_url(lambda url: id not in url)
    new, old = site.store.jobs.page(2).items
    assert (page.url, old.id) == (f"{site.url}/jobs/{new.id}", id)
    assert new.spec["objective"]["correlated"]


def test_one_click_finds_the_profiles_and_one_looks_for_a_better_minimum(page, site):
    model = "import numpy as np\nf = lambda x: np.array([1, 2, 3]) * np.exp(-x[0]) - [2, -1, 1]"
    objective = {"function": "m:f", "returns": "residuals"}
    id = site.run({"x0": [1], "objective": objective, "files": {"m.py": model}})["id"]
    page.goto(f"{site.url}/jobs/{id}")
    button(page, "Find the profile intervals").click()
    expect(page.locator("#best")).to_contain_text("to open")

    variables = [each | {"lower": 0.1, "upper": 50} for each in features.fit()["variables"]]
    job = features.fit(sigma=0.001) | {"variables": variables, "stop": {"max_evaluations": 60}}
    page.goto(f"{site.url}/jobs/{(id := site.run(job)['id'])}")
    button(page, "Run again with starts: auto").click()
    page.wait_for_url(lambda url: id not in url)
    assert site.wait(page.url.rpartition("/")[2])["spec"]["starts"] == "auto"


def test_a_short_id_opens_its_job_and_an_unknown_address_a_page(page, site):
    id = site.run(ROSENBROCK | {"stop": {"max_evaluations": 3}})["id"]
    page.goto(f"{site.url}/jobs/{id[:8]}")
    expect(page.locator("h1")).to_have_text(id)
    page.goto(f"{site.url}/job/7")
    expect(page.locator("main")).to_contain_text("There is no page")
    assert "404" in page.errors.pop()


def test_older_runs_follow_those_in_sight_while_the_job_goes_on(page, site):
    id = site.submit(EXTERNAL | {"method": "hooke-jeeves"})
    for _ in range(17):
        tell(site, id, f=-len(site.rows(id)), outputs={"note": "text"})
    page.goto(f"{site.url}/jobs/{id}")
    page.locator("#runs summary").first.click()
    for _ in range(5):
        tell(site, id, f=-100)
    expect(page.locator("#tiles")).to_contain_text("for 22 runs")
    button(page, "Older").click()
    expect(page.locator("#runs tbody th")).to_have_text(["2", "1"])


def test_failures_have_one_count_and_their_folders_are_linked_or_suggested(site):
    job = site.run(FLAKY)
    text = site.http.get(f"/jobs/{job['id']}").text
    counts = re.findall(
        r"(\d+) (?:of the |)(?:evaluations|runs) failed|Failed</dt><dd><b>(\d+)", text
    )
    assert ["".join(each) for each in counts] == [str(job["progress"]["failed"])] * 3
    assert "keep_failed: 3" in text

    id = site.run(FLAKY | {"objective": FLAKY["objective"] | {"keep_failed": 2}})["id"]
    findings = re.search(r'id="findings".*?</ul>', site.http.get(f"/jobs/{id}").text, re.S)[0]
    links = re.findall(r'href="\.\.(\S+/folder)"', findings)
    assert [site.http.get(link).status_code for link in links] == [200, 200]
    assert "keep_failed" not in findings


def test_export_saves_nothing_once_the_token_is_revoked(page, site):
    token = site.store.tokens.create("exporter", "read")
    page.context.request.post(f"{site.url}/session", headers={"X-Sign-In": token})
    page.goto(f"{site.url}/jobs/{site.run(ROSENBROCK | {'stop': {'max_evaluations': 3}})['id']}")
    page.get_by_text("Export").click()
    site.store.tokens.revoke("exporter")
    with page.expect_download() as download:
        page.get_by_role("link", name="Report").click()
    assert download.value.failure()
    expect(page.get_by_label("Token")).to_be_visible()


def test_a_comparison_shows_a_methods_options_and_goes_on_without_a_deleted_job(page, site):
    short = ROSENBROCK | {"stop": {"max_evaluations": 3}}
    methods = {"ties": "numpy"}, {"ties": "stable"}, "hooke-jeeves"
    ids = [site.run(short | {"seed": n, "method": m})["id"] for n, m in enumerate(methods)]
    page.set_viewport_size(browsers.PHONE)
    page.goto(f"{site.url}/compare?" + "&".join(f"job={id}" for id in ids))
    assert browsers.cut_off(page, "#answers") == []
    ties = page.locator("#answers tr", has_text="method.ties").locator("td")
    expect(ties).to_have_text(["numpy", "stable", "\N{EN DASH}"])
    site.http.delete(f"/v1/jobs/{ids[1]}").raise_for_status()
    page.get_by_label("Against").select_option("seconds")
    expect(page.locator("#gone")).to_contain_text(ids[1])
    expect(page.locator("#answers tr", has_text="seed").locator("td")).to_have_text(["0", "2"])


def test_a_phone_shows_names_intervals_whole_numbers_and_causes(page, site):
    page.set_viewport_size(browsers.PHONE)
    fit = site.run(SMALL_FIT)["id"]
    page.goto(site.url)
    row = page.locator(f"#job-{fit}")
    expect(row.locator(".badge.doubt")).to_have_text(["converged", "at a bound"])
    name, badge = row.get_by_role("link").bounding_box(), row.locator(".badges").bounding_box()
    assert name["y"] + name["height"] <= badge["y"]
    assert browsers.cut_off(page, "#picked") == []

    page.goto(f"{site.url}/jobs/{fit}")
    expect(page.locator("#best td", has_text=re.compile("e-09 to")).first).to_be_visible()
    assert browsers.cut_off(page, ".summary") == []

    failing = site.submit(EXTERNAL)
    tell(site, failing, error="the solver diverged at step 81 of the transient analysis")
    page.goto(f"{site.url}/jobs/{failing}")
    expect(page.locator("#runs summary")).to_be_visible()
    assert browsers.cut_off(page, "#runs") == []


def test_a_phone_puts_each_value_beside_its_name_and_its_bounds_below(page, site):
    page.set_viewport_size(browsers.PHONE)
    job = {"x0": [1, 1], "bounds": [[0, 4]] * 2, "objective": "(3*x1 - 1e-5)^2 + (x2 - 2)^2"}
    page.goto(f"{site.url}/jobs/{site.run(job)['id']}")
    rows = page.locator(".variables tbody tr")
    expect(rows).to_have_count(2)
    for row in rows.all():
        name, value, gauge = (row.locator(one).bounding_box() for one in ("th", ".value", ".gauge"))
        assert value["y"] < name["y"] + name["height"] <= gauge["y"]


def test_a_fit_with_cases_hides_no_table_and_gives_each_run_its_outputs(page, site):
    page.set_viewport_size(browsers.PHONE)
    page.goto(f"{site.url}/jobs/{site.run(features.IN_CASES)['id']}")
    expect(page.locator("#best #series")).to_be_visible()
    hidden = "all => all.map(one => one.scrollHeight - one.clientHeight)"
    assert page.eval_on_selector_all(".answer .scroll", hidden) == [0]
    expect(page.locator("#runs [data-label=total]").first).to_have_text(re.compile(r"\d"))


def test_a_design_is_told_in_its_own_words(page, site):
    most = features.design("line", value="-(x1 - 2)^2 - x2^2", constraints=["error <= 1"])
    page.goto(f"{site.url}/jobs/{site.run(most | {'goal': 'maximize'})['id']}")
    expect(page.locator("#verdict")).to_contain_text("confirm a maximum")
    expect(page.locator("#best")).to_contain_text("A price is")
    expect(page.locator("#plot-output .caption")).to_contain_text("error <= 1 is met above")

    boxed_in = features.TOO_TIGHT | {"bounds": [[1, 4], [-4, 4]], "stop": {"max_evaluations": 40}}
    page.goto(f"{site.url}/jobs/{site.run(boxed_in)['id']}")
    expect(page.locator("#constraints .badge")).to_have_text(["broken"])
    expect(page.locator("#nearest-point .badge")).to_have_text(["at its lower bound"])


def test_a_saved_figure_has_a_clear_legend_and_room_between_its_log_labels(page, site):
    id = site.submit(EXTERNAL)
    for f in 120, 30, 7:
        tell(site, id, f=f)
    until(lambda: site.job(id)["progress"]["evaluations"] == 3)
    page.unroute_all()
    open_drawn(page, f"{site.url}/jobs/{id}#optimizer")
    page.locator("#plot-time .plot").hover()
    with page.expect_download() as download:
        page.locator("#plot-time").get_by_role("button", name="Save as SVG").click()
    page.goto("about:blank")
    page.set_content(download.value.path().read_text())
    expect(page.locator(".legend .bg")).to_have_css("fill-opacity", "0")
    labels = [each.bounding_box() for each in page.locator(".ytick text").all()]
    assert len(labels) >= 3
    assert all(abs(a["y"] - b["y"]) >= a["height"] for a, b in combinations(labels, 2))
