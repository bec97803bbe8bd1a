"""The commands that use a service: what they print, and their exit codes."""

import json
import signal
import socket

import numpy as np
import pytest

from tests.support.problems import endless_wave, wave
from tests.support.processes import Client, survivors


def test_solve_works_alone_and_ctrl_c_cancels_and_leaves_nothing_running(launcher):
    (launcher.directory / "endless.json").write_text(json.dumps(endless_wave()))
    solve = launcher.start("solve", "endless.json")
    solve.until_printed("%  t = ")
    family = solve.family()
    solve.send(signal.SIGINT)
    assert solve.process.wait(60) == 130
    assert "Cancelled." in solve.output.read_text()
    assert "Traceback" not in solve.output.read_text()
    assert survivors(family) == []


def test_a_bad_setting_stops_the_private_service_with_its_reason(run):
    result = run("jobs", NSL_URL=None, NSL_LEASE_SECONDS="soon")
    assert (result.exit_code, result.stderr[:22]) == (1, "nsl: NSL_LEASE_SECONDS")


def test_solve_prints_a_table_and_a_name_as_plain_text(run):
    result = run("solve", "-", given=wave() | {"name": "[red]a\x1b[2Jb"})
    assert result.exit_code == 0
    title, verdict, header, _, *rows = result.stdout.splitlines()
    assert title.endswith("([red]a [2Jb)")
    assert verdict.startswith("Met its tolerance of 0.01")
    assert "exact error" in header
    assert [row.split()[0] for row in rows] == ["0", "0.5"]
    assert "[red]a [2Jb" in run("jobs", "--limit", "1").stdout


def test_a_missed_tolerance_is_3_with_the_warning(run):
    # A network can fit a sine to rounding if the machine is quick, but never a kink.
    kinked = wave(tolerance=1e-12, max_seconds=0.5) | {"initial": "abs(sin(pi*x))", "exact": None}
    result = run("solve", "-", "--json", given=kinked)
    answer = json.loads(result.stdout)
    assert (result.exit_code, answer["metrics"]["converged"]) == (3, False)
    assert f"Warning: {answer['warnings'][0]}" in run("jobs", answer["id"][:8]).stdout


def test_a_detached_job_that_is_cancelled_is_4_and_can_be_deleted(run):
    job_id = run("solve", "-", "--detach", given=endless_wave()).stdout.strip()
    assert run("jobs", "last", "--cancel").exit_code == 0
    assert run("jobs", job_id, "--wait").exit_code == 4
    assert json.loads(run("jobs", job_id, "--delete", "--json").stdout) == {"deleted": job_id}
    assert run("jobs", job_id).exit_code == 1


def test_every_fault_is_listed_for_people_and_for_programs(run):
    result = run("solve", "-", "--json", given=wave() | {"initial": "y", "colour": 1})
    pointers = [fault["pointer"] for fault in json.loads(result.stdout)["errors"]]
    assert (result.exit_code, sorted(pointers)) == (2, ["/colour", "/initial"])
    assert [line.split(": ")[1] for line in result.stderr.splitlines()] == pointers


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("solve missing.json", "Cannot read missing.json"),
        ("examples nothing", "pulse-1d"),
        ("jobs --cancel", "Give one JOB"),
        ("plot JOB -o picture.svg", ".png, .gif"),
        ("plot JOB --at c", "NAME=VALUE"),
        ("integrate JOB --marginal y", "no such axis"),
        ("integrate JOB --parameter c=7", "from 0.5 to 1"),
        ("download JOB --time 0.25 --steps", "every time"),
        ("download JOB --time 0.1", "saved times"),
    ],
)
def test_bad_input_is_2(run, job, line, words):
    result = run(*line.replace("JOB", job.id).split())
    assert (result.exit_code, words in result.stderr) == (2, True)


def test_no_service_and_a_wrong_key_are_5(run):
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        assert run("jobs", NSL_URL=f"http://127.0.0.1:{silent.getsockname()[1]}").exit_code == 5
    assert run("jobs", NSL_API_KEY="guess").exit_code == 5


def test_evaluate_sends_a_file_as_it_was_saved(run, job):
    saved = "c;x\r\n1;0,75\r\n1;0,25\r\n".encode("utf-16")
    values = json.loads(run("evaluate", job.id, "-", "--json", given=saved).stdout)["values"]
    assert values == pytest.approx([1, -1], abs=0.05)
    run("evaluate", job.id, "-", "--parameter", "c=1", "-o", "u.npy", given="x\n0.75\n0.25")
    assert np.load("u.npy") == pytest.approx(values)


def test_integrate_prints_a_table_or_the_routes_answer(run, job):
    words = f"integrate {job.id} --time 0 --parameter c=1 --samples 4096".split()
    found = json.loads(run(*words, "--background", "-1", "--json").stdout)
    assert found["mass"]["value"] == pytest.approx(1, abs=0.02)
    assert found["mean"]["value"] == pytest.approx([0.5 - 0.5 / np.pi], abs=0.01)
    assert len(found["marginals"]["x"]["value"]) == 32
    title, *lines = run(*words, "--marginal", "x", "--bins", "2").stdout.splitlines()
    rows = {" ".join(line.split()[:-2]): line.split()[-2] for line in lines if line.split()[2:]}
    assert (title, rows["mean of x"]) == ("At t = 0, c = 1", "-")
    assert float(rows["enclosed volume"]) == pytest.approx(0.5, abs=0.02)
    assert float(rows["0 to 0.5"]) == pytest.approx(2 / np.pi, abs=0.03)


def test_ctrl_c_ends_an_open_stream_and_the_service_with_it(launcher):
    api = launcher.start("api", evaluators=0)
    client = Client(api.url())
    with client.stream("GET", f"/v1/jobs/{client.submit(wave())}/events") as stream:
        lines = stream.iter_lines()
        assert next(lines) == "event: progress"
        api.send(signal.SIGINT)
        assert list(lines)[-1] == ""  # a stream that was cut off would raise
    assert api.process.wait(60) == 0
    assert '"level": "error"' not in api.output.read_text()
