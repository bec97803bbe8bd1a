"""The web page in headless Chromium."""

import json
import math
import os
import re
import shutil
from contextlib import closing

import pytest
from playwright.sync_api import expect, sync_playwright

from app.client import Client
from app.settings import Settings
from tests.support import plasmas
from tests.support.answers import refused
from tests.support.problems import endless_wave, stepping_wave, wave
from tests.support.proxies import Nginx
from tests.support.servers import started
from tests.support.vectors import drifting_plane
from tests.support.waiting import PATIENCE_SECONDS, wait_for
from worker.store import keys
from worker.store.database import open_database

expect.set_options(timeout=1000 * PATIENCE_SECONDS)

ELSEWHERE = re.compile(r"^https?://(?!127\.0\.0\.1[:/])")
CIRCLE = {
    "domain": {"axes": [{"name": "x", "min": -1, "max": 1}, {"name": "y", "min": -1, "max": 1}]},
    "equation": {"velocity": [0, 0]},
    "initial": "x^2 + y^2 - 0.25",
    "level_set": True,
    "time": {"end": 1},
    "solver": {"tolerance": 0.05},
}


@pytest.fixture(scope="module")
def browser():
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if path is None:
        stop = pytest.fail if os.environ.get("NSL_TEST_REQUIRE_SERVERS") else pytest.skip
        stop("chromium is not on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=["--disable-gpu"])


@pytest.fixture
def page(browser):
    """Afterwards, no script has failed, and nothing was refused or sought on the internet."""
    with closing(browser.new_context()) as context:
        page, trouble = context.new_page(), []
        page.route(ELSEWHERE, lambda route: trouble.append(route.request.url) or route.abort())
        page.set_default_timeout(1000 * PATIENCE_SECONDS)
        page.on("pageerror", trouble.append)
        page.on("console", lambda line: "Security Policy" in line.text and trouble.append(line))
        yield page
    assert trouble == []


def post(page, text):
    expect(page.locator("#text")).to_have_value(re.compile("domain"))
    page.locator("#text").fill(text)
    page.keyboard.press("Control+Enter")


def settled(page, caption):
    expect(page.locator("#caption")).to_contain_text(caption)
    expect(page.locator("#view")).to_have_attribute("aria-busy", "false")


def crest(page):
    """Where the line is highest, as a share of its width."""
    path = page.locator("#view .curve").get_attribute("d")
    points = [tuple(map(float, pair.split())) for pair in re.split("[ML]", path)[1:]]
    return (min(points, key=lambda point: point[1])[0] - points[0][0]) / (
        points[-1][0] - points[0][0]
    )


def test_from_an_example_to_a_moved_slider_and_a_download(page, url):
    asked = []
    page.on("request", lambda request: asked.append(request.url))
    page.goto(url)
    for example in ("rotation-2d", "pulse-1d"):
        page.get_by_label("Example").select_option(example)
        expect(page.locator("#text")).to_have_value(re.compile(example))
    page.get_by_role("button", name="Solve").press("Enter")
    settled(page, "u(x) at t = 1")
    assert crest(page) == pytest.approx(0.75, abs=0.01)
    expect(page.locator("#snapshots tr")).to_have_count(4)
    expect(page.locator("#errors .curve")).to_have_count(2)

    for _ in range(3):
        page.get_by_role("slider", name="t").press("PageDown")
    settled(page, "t = 0.7")
    assert crest(page) == pytest.approx(0.6, abs=0.01)

    with page.expect_download() as download:
        page.get_by_role("button", name="CSV").press("Enter")
    assert download.value.suggested_filename.endswith("-t0.7.csv")
    assert all(address.removeprefix("blob:").startswith(url) for address in asked)


def test_a_parameter_is_a_slider_or_an_axis_on_a_narrow_screen(page, url, job):
    page.set_viewport_size({"width": 340, "height": 700})
    page.goto(f"{url}/#{job.id}")
    settled(page, "u(x) at t = 0.5")
    page.get_by_role("slider", name="c").press("End")
    settled(page, "c = 1")
    assert crest(page) == pytest.approx(0.75, abs=0.02)
    page.get_by_label("Up").select_option("c")
    settled(page, "u(x, c)")
    expect(page.get_by_role("slider")).to_have_count(1)
    assert page.evaluate("document.documentElement.scrollWidth") == 340


def test_a_vector_has_one_slider_and_its_entries_on_request(page, url, nsl):
    axes = [{"name": "x", "size": 6, "min": 0, "max": 1}]
    still = {"domain": {"axes": axes}, "equation": {}, "initial": "mean(x) + c[1] - c[2]"}
    problem = drifting_plane() | still | {"boundary": {}, "solver": {"tolerance": 0.05}}
    job = nsl.solve(problem)
    assert job.evaluate({"x": [[0.3], [0.6]], "c": [0.4, 0.1]}) == pytest.approx([0.6, 0.9], 0.05)
    page.goto(f"{url}/#{job.id}")
    settled(page, "u(x[1], x[2])")
    expect(page.get_by_role("slider")).to_have_count(3)
    page.get_by_role("slider", name="x").press("Home")
    page.get_by_role("slider", name="x").press("PageUp")
    settled(page, "x = 0.1,")
    page.get_by_text("Single entries of x").click()
    expect(page.get_by_role("slider")).to_have_count(7)
    page.get_by_role("slider", name="x[5]").press("End")
    settled(page, "x = 0.1 to 1,")
    page.get_by_label("Across").select_option(label="x, all entries")
    page.get_by_label("Up").select_option("")
    settled(page, "u(x) at t = 1,  c[1]")
    expect(page.get_by_role("slider")).to_have_count(2)
    assert crest(page) > 0.8


def test_a_level_set_has_its_zero_contour(page, url, nsl):
    page.goto(f"{url}/#{nsl.submit(CIRCLE).id}")
    settled(page, "u(x, y)")
    circle = page.locator("#view .zero").bounding_box()
    square = page.locator("#view canvas").first.bounding_box()
    assert circle["width"] / square["width"] == pytest.approx(0.5, abs=0.04)


def test_faults_are_marked_where_they_are(page, url):
    page.goto(url)
    post(page, json.dumps(wave() | {"equation": {"velocity": ["speed"]}}, indent=1))
    expect(page.locator("#backdrop mark")).to_have_text('"speed"')
    expect(page.locator("#faults")).to_contain_text("Line 15: /equation/velocity/0")
    post(page, '{\n"domain": 1\n"time": 2}')
    expect(page.locator("#backdrop div:has(mark)")).to_have_text('"time": 2}')


def test_a_job_is_cancelled_and_its_name_stays_text(page, url):
    name = '<img src=x onerror="oops()"><b>mine</b>'
    page.goto(url)
    post(page, json.dumps(endless_wave() | {"name": name}))
    expect(page.locator("#status")).to_have_text("running")
    page.get_by_role("button", name="Cancel").click()
    expect(page.locator("#status")).to_have_text("cancelled")
    expect(page.locator("#job-name")).to_have_text(name)
    expect(page.locator("#jobs .name").first).to_have_text(name)


def test_a_job_is_explored_while_it_runs_and_after_it_is_cancelled(page, url, nsl):
    job = nsl.submit(stepping_wave(20_000))
    page.goto(f"{url}/#{job.id}")
    expect(page.locator("#caption")).to_contain_text(re.compile(r"u\(x\) at t = (0\.|[1-9])"))
    expect(page.locator("#errors .dot.exact")).to_have_count(2)  # t = 0, and the legend
    expect(page.locator("#status")).to_have_text("running")
    job.cancel()
    reached = job.outline()["reached"][1]
    assert job.metrics(partial=True)["steps"][-1]["time"] >= reached
    expect(page.locator("#status")).to_have_text("cancelled")
    slider = page.get_by_role("slider", name="t")

    def at_the_end():
        slider.press("End")
        return float(slider.get_attribute("aria-valuetext").replace("−", "-"))

    wait_for(lambda: at_the_end() == pytest.approx(reached, rel=1e-3), "where the solve stopped")
    settled(page, "u(x)")
    assert crest(page) == pytest.approx(0.25 + reached, abs=0.02)
    expect(page.get_by_role("alert")).to_be_hidden()


@pytest.mark.parametrize(("tolerance", "lowest"), [(1e-2, "≤1e−3"), (1e-9, "≤1e−10")])
def test_rounding_at_the_start_does_not_stretch_the_error_chart(page, url, job, tolerance, lowest):
    metrics = job.metrics()
    metrics["settings"]["tolerance"] = tolerance
    errors = [1e-16, tolerance / 3, tolerance]
    for snapshot, error in zip(metrics["snapshots"], errors, strict=True):
        snapshot["estimated_error"]["relative"] = snapshot["exact_error"]["relative"] = error
    page.route("**/metrics*", lambda route: route.fulfill(json=metrics))
    page.goto(f"{url}/#{job.id}")
    ticks = page.locator("#errors text", has_text="1e")
    expect(ticks).to_have_count(3)
    expect(ticks.last).to_have_text(lowest)
    name = page.locator("#errors text", has_text="relative error").bounding_box()
    assert name["x"] + name["width"] < ticks.last.bounding_box()["x"]


def test_with_a_key_behind_nginx_at_a_sub_path(page, service):
    with closing(open_database(Settings(**service.settings).database())) as database:
        secret = keys.create(database, "Ada")[1]
    api = service.start("api", require_keys=True, root_path="/lab/nsl")
    with started(Nginx, api.url()) as nginx:
        page.goto(nginx.url)
        expect(page.locator("#key")).to_be_focused()
        page.keyboard.insert_text(secret)
        page.keyboard.press("Enter")
        post(page, json.dumps(wave()))
        settled(page, "u(x) at t = 0.5")
        with page.expect_download():
            page.get_by_role("button", name="CSV").click()
        expect(page.get_by_role("alert")).to_be_hidden()

        [job] = Client(nginx.url, secret).jobs()
        assert job.record["links"]["self"] == f"/lab/nsl/v1/jobs/{job.id}"

        page.get_by_role("link", name="API reference").click()
        page.get_by_text("/healthz").click()
        page.get_by_role("button", name="Try it out").click()
        with page.expect_response(f"{nginx.url}/healthz") as answer:
            page.get_by_role("button", name="Execute").click()
        assert answer.value.json() == {"status": "ok"}
    api.kill_all()


def test_a_steady_state_is_solved_on_a_table_from_a_file(page, url):
    document = {
        "domain": {"axes": [{"name": "x", "min": 0, "max": 1}]},
        "tables": {"k": {"file": "data/k.csv"}},
        "equation": {"diffusion": "k(x)", "source": 8},
        "boundary": {"default": {"type": "dirichlet", "value": 0}},
        "time": {"steady": True},
        "solver": {"method": "grid"},
    }
    page.goto(url)
    post(page, json.dumps(document, indent=1))
    expect(page.locator("#backdrop mark")).to_have_text('"file": "data/k.csv"')
    with page.expect_file_chooser() as chooser:
        page.get_by_role("button", name="Add data files", exact=True).click()
    chooser.value.set_files({"name": "k.csv", "mimeType": "text/csv", "buffer": b"x;k\n0;1\n1;9,0"})
    page.get_by_role("button", name="Solve").click()
    settled(page, "Steady u(x)")
    # The flux is 0 where 1 + 8x is the logarithmic mean of 1 and 9.
    assert crest(page) == pytest.approx((8 / math.log(9) - 1) / 8, abs=0.02)
    expect(page.locator("#data")).to_contain_text("The table k(x) is k.")
    expect(page.locator("#text")).to_have_value(re.compile("k.csv"))
    expect(page.get_by_role("slider")).to_have_count(0)
    expect(page.get_by_role("button", name="GIF")).to_be_hidden()


def test_only_the_page_s_own_files_are_served(client):
    assert "default-src 'self'" in client.get("/").headers["content-security-policy"]
    refused(client.get("/page/api.py"), 404)


def test_a_plasma_shows_phase_space_its_field_and_its_energy(page, url):
    page.goto(url)
    post(page, json.dumps(plasmas.wave(0.1, 1, solver={"tolerance": 0.1})))
    settled(page, "u(x, v) at t = 1")
    expect(page.locator("#energy")).to_contain_text("1e−1")
    assert page.locator("#energy .curve").get_attribute("d").count("L") > 2
    page.locator("#quantity").select_option("E_x")
    settled(page, "E_x(x) at t = 1")
    assert crest(page) == pytest.approx(0.25, abs=0.03)


def test_a_density_has_marginals_a_corner_plot_and_a_logarithm(page, url, cloud):
    page.goto(f"{url}/#{cloud.id}")
    page.locator("#up").select_option("")
    settled(page, "u(x[1]) at t = 1, c = 2: marginal over 4 axes")
    assert crest(page) == pytest.approx(0.5, abs=0.03)

    page.get_by_label("Show").select_option("corner")
    for name in ("x[1]", "x[3]", "x[4]", "x[5]"):
        page.get_by_role("checkbox", name=name).click()
    settled(page, "Marginals of x[2], x[5] at t = 1")
    expect(page.locator("#view canvas")).to_be_visible()
    expect(page.get_by_role("button", name="CSV")).to_be_hidden()

    page.get_by_label("Show").select_option("log")
    settled(page, "log u(x[1], x[2]) at t = 1, x[3] = 2")


def test_each_field_is_shown_up_to_a_blow_up(page, url):
    fields = {
        "heat": {"equation": {"source": "heat^2"}, "initial": "1 + x"},
        "fuel": {"equation": {"source": "-heat"}, "initial": "2 - x"},
    }
    line = {"axes": [{"name": "x", "min": 0, "max": 1}]}
    solver = {"method": "grid", "tolerance": 0.05}
    page.goto(url)
    post(page, json.dumps({"domain": line, "fields": fields, "time": {"end": 1}, "solver": solver}))
    expect(page.get_by_text("The solution blows up")).to_be_visible()
    settled(page, "heat(x) at t = 0.4")
    assert crest(page) > 0.9
    page.get_by_label("Show").select_option("fuel")
    settled(page, "fuel(x)")
    assert crest(page) < 0.1
