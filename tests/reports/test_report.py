"""A report says what happened, keeps users' text as text, stays small, and works in a browser without a network."""

import base64
import html
import json
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from typer.testing import CliRunner

import cosim
from cosim.cli.app import app

RELEASE = Path(__file__).parents[1] / "release"
MARKUP = '</script><b>&amp;</b><a href="a.html">%{x}</a>'


def lag_run(flow=1.0, units="m", **options):
    """x = flow × (1 − exp(−t)), with the limit 0.5."""
    state = cosim.Var(0.0, max=0.5, units=units)
    model = cosim.Model(states={"x": state}, inputs={"u": 0.0}, ode=lambda v: {"x": v.u - v.x})
    return cosim.simulate(model, cosim.Schedule({"u": flow}, period=1), until=4, **options)


@pytest.fixture(scope="module")
def run():
    model = cosim.Model(states={"x": cosim.Var(0.0, max=1.2)}, inputs={"u": 0.0}, ode=lambda v: {"x": v.u - v.x})
    controller = cosim.MPC(model, cosim.Tracking({"x": 1.0}), period=1, horizon=3, solver="sqp")
    return cosim.simulate(model, controller, until=8, latency={"nlp": 0.25})


class Written:
    """A report's text, and the traces of its charts by their titles."""

    def __init__(self, path):
        body = path.read_text("utf-8").partition("<body>")[2]
        shown, _, rest = body.partition('<script type="application/json" id="figures">')
        titles = map(html.unescape, re.findall("<figcaption>(.*?)</figcaption>", shown))
        self.charts = dict(zip(titles, (figure["data"] for figure in json.loads(rest.partition("</script>")[0]))))
        self.text = html.unescape(re.sub("(<[^>]*>)+", " ", shown))

    def trace(self, title, name):
        return next(trace for trace in self.charts[title] if trace["name"] == name)

    def job_starts(self, status):
        return sorted(start for trace in self.charts["jobs"] if trace["name"] == status for start in trace["base"])

    def values(self, title, name, axis="y"):
        return np.frombuffer(base64.b64decode(self.trace(title, name)[axis]["bdata"]))


@pytest.fixture
def written(tmp_path):
    return lambda source, *names: Written(cosim.report(source, tmp_path / "report.html", names))


def test_a_run_opens_with_its_result(written):
    page = written(lag_run())
    # x passes 0.5 at ln 2, which leaves 82.7 % of the time, and ends 0.482 above it.
    share = float(re.search(r"violated for ([\d.]+) % of the time, by 0.482 at most", page.text)[1])
    assert share == pytest.approx(82.7, abs=1)
    assert page.values("x (m)", "x") == pytest.approx(1 - np.exp(-page.values("x (m)", "x", "x")), abs=1e-5)
    assert set(page.values("x (m)", "limit")) == {0.5}


def test_several_runs_are_named_by_label_file_or_position(written, run, tmp_path):
    cosim.save(run, tmp_path / "stored.nc")
    assert {"stored", "run 2", "set-point"} <= {t["name"] for t in written([tmp_path / "stored.nc", run]).charts["x"]}
    page = written({"low": lag_run(0.4, cost=lambda v: v.u), "high": lag_run(1.0, cost=lambda v: v.u)})
    assert "from 1.6 in “low” to 4 in “high”." in page.text
    assert "A limit was violated in “high” (" in page.text


def test_a_failed_run_says_so_first(written):
    model = cosim.Model(states={"x": 1.0}, inputs={"u": 0.0}, ode=lambda v: {"x": v.x**2 + v.u})
    with pytest.warns(RuntimeWarning, match="The plant failed"):
        failed = cosim.simulate(model, cosim.Schedule({"u": 0.0}, period=0.3), until=3)
    opening = written(failed).text.partition("Result")[0]
    assert "ended early" in opening
    assert failed.attrs["message"] in opening


def lengthened(run, samples):
    """The run's values, repeated over so many samples, with a job at each."""
    dims = ("time", "time_plant", "job")
    times = np.arange(float(samples))
    long = run.isel({dim: np.arange(samples) % run.sizes[dim] for dim in dims}).assign_coords(
        {dim: (dim, times, run[dim].attrs) for dim in dims}
    )
    noise = np.random.default_rng(0)
    for name in ("y", "y_plant", "u_plant", "stage_cost", "accumulated_cost"):
        long[name] = long[name] + noise.random(long[name].shape)
    return long.assign(job_release=("job", times), job_start=("job", times), job_end=("job", times + 0.25))


def test_a_long_run_stays_small_and_keeps_its_peaks_and_troubles(written, run, tmp_path):
    long = lengthened(run, 100_000)
    long.y_plant[54_321] = 77.0
    long.y_plant[54_323] = -66.0
    status = np.full(100_000, "ok", object)
    status[::5] = "late"
    status[[12_346, 12_347, 99_998]] = "failed"
    messages = np.where(status == "ok", "", "The solver gave up, and says why at length. " * 10).astype(object)
    page = written(long.assign(job_status=("job", status), job_message=("job", messages)))
    assert (tmp_path / "report.html").stat().st_size < 15e6
    points = dict(zip(page.values("x", "x", "x"), page.values("x", "x")))
    assert len(points) < 100_000
    assert (points[54_321], points[54_323]) == (77, -66)
    assert page.job_starts("failed") == [12_346, 12_347, 99_998]
    assert f"{20_000 - len(page.job_starts('late')):,} late." in page.text
    assert "20,000 late, 3 failed" in page.text


def study(labels=("plain", "ideal")):
    grid = {"scheme": list(labels), "gain": [2.0, 1.0], "seed": [0, 1]}
    cost = xr.DataArray([[[5.0, 7.0], [0.0, np.nan]], [[3.0, 4.0], [8.0, 10.0]]], grid)
    status = xr.where(cost.isnull(), "failed", "complete")
    variables = {"accumulated_cost": cost, "status": status, "message": xr.where(cost.isnull(), "It boiled.", "")}
    return xr.Dataset(variables, attrs={"scenario": "kettle", "settings": "{}"})


def test_a_study_names_its_failed_runs_and_gives_them_no_mean(written):
    page = written(study())
    assert "lowest mean accumulated_cost is 3.5, at scheme=ideal, gain=2." in page.text
    assert "scheme=plain, gain=1, seed=1 failed It boiled." in page.text
    assert page.values("accumulated_cost", "scheme=ideal").tolist() == [9, 3.5]
    assert np.isnan(page.values("accumulated_cost", "scheme=plain")[0])


@pytest.mark.parametrize(
    ("stored", "words"),
    [
        ("files/run.nc", "The run reached its end"),
        ("files/fit.nc", "The fit of"),
        ("folders/unfinished", "It is unfinished"),
        ("folders/hicks-ray/summary.nc", "Study of hicks-ray"),
        ("folders/search", "The margin is"),
    ],
)
def test_what_a_release_stored_is_reported(written, stored, words):
    assert words in written(RELEASE / "1053e3e" / stored).text


def test_a_comparison_calls_a_case_different_only_if_its_interval_excludes_zero(written):
    costs = [[10.0, 50.0, 90.0], [8.0, 47.0, 86.0], [9.0, 53.0, 91.0]]
    cost = xr.DataArray(costs, {"law": ["pi", "mpc", "pid"], "seed": [0, 1, 2]})
    page = written(cosim.compare(xr.Dataset({"accumulated_cost": cost}), against={"law": "pi"}, relative=False))
    # The differences are −3 ± 1, and Student's quantile is 4.303.
    assert "At law=mpc it is lower (change: -3; 95 % interval: -5.4841 to -0.51586)." in page.text
    assert "At law=pid it is not shown to differ" in page.text


def level(gain: float = 1.0):
    tank = cosim.Model(states={"h": 1.0}, inputs={"q": 0.0}, ode=lambda v: {"h": v.q})
    law = cosim.Task(lambda time, values: {"q": -gain * values["h"]}, period=1, writes=["q"])
    return cosim.Scenario(tank, law, until=3, cost=lambda v: v.h**2)


def test_a_tuning_is_reported_from_its_folder(written, tmp_path):
    cosim.tune(level, {"gain": [0.2, 1.0, 2.5]}, trials=8, scheduler="synchronous", out=tmp_path / "tuning")
    page = written(tmp_path / "tuning")
    # The deadbeat gain empties the tank in one period, at the cost ∫(1 − t)² dt.
    assert "The best setting is gain=1.0. It scores 0.333333 on the tuning's seeds, 0.333333 on fresh" in page.text
    assert page.values("mean accumulated_cost against gain", "best", "x").tolist() == [1.0]


def filling(latency: float = 0.0, flow: float = 1.0):
    """The accumulated cost is 2 − flow × (1 − latency)."""
    tank = cosim.Model(states={"h": 0.0}, inputs={"q": 0.0}, ode=lambda v: {"h": v.q})
    law = cosim.Schedule({"q": flow}, period=1)
    return cosim.Scenario(tank, law, until=1, cost=lambda v: 2 - v.q, latency={"schedule": latency})


def test_each_case_of_a_margin_search_has_its_sentence_and_chart(written):
    options = {"setting": "latency", "up_to": 0.8, "relative": False, "seeds": 2, "scheduler": "synchronous"}
    page = written(cosim.find_delay_margin(filling, 0.3, over={"flow": [1.0, 2.0]}, **options))
    for flow in (1.0, 2.0):
        stated = re.search(rf"With flow={flow}, the margin is latency = ([\d.]+)", page.text)[1]
        assert float(stated) == pytest.approx(0.3 / flow, rel=0.03)
        assert page.values(f"accumulated_cost, with flow={flow}", "bound") == pytest.approx(2.3 - flow)


def test_a_fit_shows_its_parameters_and_readings(written):
    decay = cosim.Model(states={"c": 1.0}, inputs={}, parameters={"k": 1.0}, ode=lambda v: {"c": -v.k * v.c})
    readings = [1.0, 0.61, 0.36, 0.22]
    page = written(cosim.fit(decay, {"time": [0, 1, 2, 3], "c": readings}, ["k"], solver="sqp"))
    assert "gives k = 0.50" in page.text
    assert page.values("c", "reading").tolist() == readings


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (lambda run: [], "nothing to report"),
        (lambda run: 3, "not from int"),
        (lambda run: run[["y"]], "Only a whole run"),
        (lambda run: [run, study()], "Only whole runs"),
        (lambda run: {1: run, "1": run}, "have the label '1'"),
        (lambda run: "absent.nc", "absent.nc"),
    ],
)
def test_a_bad_source_leaves_the_earlier_file(source, message, run, tmp_path):
    path = tmp_path / "report.html"
    path.write_text("earlier")
    with pytest.raises(cosim.InputError, match=message):
        cosim.report(source(run), path)
    assert path.read_text() == "earlier"


def test_the_command_writes_a_report_but_never_over_a_result(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cosim.save(run, "a.nc")
    assert str(tmp_path / "a.html") in CliRunner().invoke(app, ["report", "a.nc", "--only", "u"]).output
    assert "x" not in Written(tmp_path / "a.html").charts
    assert CliRunner().invoke(app, ["report", "a.nc", "--out", "a.nc"]).exit_code == 2
    assert cosim.load("a.nc").identical(run)


def test_without_plotly_the_error_has_the_command(run, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "plotly.offline", None)
    with pytest.raises(cosim.InputError, match="pip install plotly"):
        cosim.report(run, tmp_path / "report.html")


@pytest.fixture
def tab():
    """A browser's tab. The test fails if a page logs an error or asks for anything but itself."""
    chromium = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if not chromium:
        pytest.skip("There is no Chromium on the PATH.")
    flags = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=[*flags, "--disable-sync"])
        tab = browser.new_page(viewport={"width": 1000, "height": 2400}, offline=True)
        faults = []
        tab.on("console", lambda message: message.type == "error" and faults.append(message.text))
        tab.on("pageerror", lambda error: faults.append(error))
        tab.on("request", lambda request: request.url.endswith("/report.html") or faults.append(request.url))
        yield tab
        browser.close()
    assert not faults


def show(tab, source, folder):
    tab.goto(cosim.report(source, folder / "report.html").as_uri())
    tab.wait_for_selector("body.drawn")


def pixel(chart, x, y):
    """Where a point of the chart's data lies on the screen."""
    box = chart.locator(".nsewdrag").bounding_box()
    (left, right), (bottom, top) = chart.evaluate("chart => [chart.layout.xaxis.range, chart.layout.yaxis.range]")
    return (
        box["x"] + box["width"] * (x - left) / (right - left),
        box["y"] + box["height"] * (y - top) / (bottom - top),
    )


@pytest.mark.slow
def test_in_a_browser_the_charts_zoom_together_and_a_job_has_its_details(tab, run, tmp_path):
    show(tab, run, tmp_path)
    signal = tab.locator(".chart").nth(1)
    jobs = tab.locator(".chart").last

    def wait_for_range(start, end):
        near = f"Math.abs(range[0] - {start}) < 0.1 && Math.abs(range[1] - {end}) < 0.1"
        ranges = "[...document.querySelectorAll('.chart')].map(chart => chart.layout.xaxis.range)"
        tab.wait_for_function(f"() => {ranges}.every(range => {near})")

    tab.mouse.move(*pixel(signal, 2, 0.5))
    tab.mouse.down()
    tab.mouse.move(*pixel(signal, 4, 0.5), steps=4)
    tab.mouse.up()
    wait_for_range(2, 4)
    lane = jobs.evaluate("chart => chart.layout.annotations.find(name => name.text === 'nlp').y")
    tab.mouse.move(*pixel(jobs, 3.15, lane + 0.25))
    details = jobs.locator(".hovertext").text_content()
    assert all(text in details for text in ("job of nlp: ok", "started at 3 s", "ended at 3.25 s", "solver sqp"))
    tab.mouse.dblclick(*pixel(jobs, 3.6, lane + 0.25), delay=20)
    wait_for_range(0, 8)
    tab.set_viewport_size({"width": 360, "height": 700})
    tab.wait_for_function("() => document.documentElement.scrollWidth <= 360")


@pytest.mark.slow
def test_in_a_browser_a_users_text_stays_text(tab, tmp_path):
    label = MARKUP[:39]
    marked = lag_run(units=MARKUP).assign_attrs(scenario=MARKUP, settings=json.dumps({MARKUP: MARKUP}))
    marked["job_message"] = xr.full_like(marked.job_message, "<i>%{x}&lt;</i>", object)
    show(tab, {label: marked, "%{y}": marked}, tmp_path)
    assert tab.title() == f"2 runs of {MARKUP}"
    assert f"x ({MARKUP})" in tab.locator("figcaption").all_text_contents()
    assert {label, "%{y}"} <= set(tab.locator(".legendtext").all_text_contents())
    jobs = tab.locator(".chart").last
    tab.mouse.move(*pixel(jobs, 1, 0.55))
    assert re.fullmatch(f"{re.escape(label)}job of .*<i>%{{x}}&lt;</i>", jobs.locator(".hovertext").text_content())
    assert not tab.locator("b, i, a[href], tspan[style*=bold]").count()
    show(tab, study([label, "%{y}"]).sel(gain=2.0), tmp_path)
    chart = tab.locator(".chart").first
    assert chart.locator(".xtick").all_text_contents() == [label, "%{y}"]
    tab.mouse.move(*pixel(chart, 1, 3.5))
    assert chart.locator(".hovertext").text_content() == "3.5 at %{y}"
