import base64
import functools
import os
import re
import subprocess
import sys
import threading
import time
from pathlib import Path

import matplotlib as mpl
import pytest

import ecoexplore as eco
from ecoexplore.reports import worker_launch
from ecoexplore.reports.jobs import JobQueue
from ecoexplore.reports.study import Study
from ecoexplore.reports.worker_processes import taking_jobs

# Harvested logistic growth, as a function that no other process could import.
MODEL = eco.Model(
    lambda t, n, p: n * (1 - n / p["K"]) - p["h"] * n, states=["n"], parameters={"K": 2, "h": 0.5}, initial=[0.1]
)


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(worker_launch, "available_cores", lambda: 2)


def wait_until(condition):
    end = time.monotonic() + 200
    while not condition():
        assert time.monotonic() < end
        time.sleep(0.02)


def has_ended(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] == "Z"
    except OSError:
        return True


@pytest.mark.exhaustive
def test_a_page_is_the_same_whether_or_not_a_worker_computes_it(tmp_path, monkeypatch):
    def page(**options):
        with mpl.rc_context({"svg.hashsalt": "", "axes.facecolor": "#abcdef"}):
            path = eco.report(MODEL, {"K": [1, 2], "h": [0.3, 1.5]}, output=tmp_path / "a.html", starts=2, **options)
        text = path.read_text()
        figures = [base64.b64decode(each).decode() for each in re.findall(r'svg\+xml;base64,([^"]*)', text)]
        assert all("#abcdef" in figure for figure in figures)
        words = re.sub(r'base64,[^"]*', "", text).partition("This script makes")[0]
        return words, [re.sub("<dc:date>.*", "", figure) for figure in figures]

    def only_from_worker(_, job):
        wait_until(lambda: job.outcome)
        return job.outcome.value

    sections = ["parameters", "map", "regimes", "sensitivities"]
    alone = page(sections=sections, workers=1)
    assert "not computed" not in alone[0]
    assert len(alone[1]) > 5
    monkeypatch.setattr(JobQueue, "result", only_from_worker)
    assert page(sections=sections) == alone


def test_a_job_that_fails_in_a_worker_or_ends_it_is_done_here(tmp_path):
    study = Study(MODEL, {}, {}, 1, {}, ())
    with taking_jobs(study):
        elsewhere = study.jobs.submit(os.getpid)
        failing = study.jobs.submit(functools.partial(Path.read_text, tmp_path / "late"))
        fatal = study.jobs.submit(functools.partial(os._exit, 1))
        wait_until(lambda: not study.jobs._waiting and not fatal.is_with_worker)
        (tmp_path / "late").write_text("here")
        fatal.work = os.getpid
        assert study.jobs.result(elsewhere) != os.getpid()
        assert study.jobs.result(failing) == "here"
        assert study.jobs.result(fatal) == os.getpid()


def test_a_model_that_cannot_be_pickled_gets_its_report(tmp_path):
    lock = threading.Lock()

    def decay(t, y, p):
        with lock:
            return -p["k"] * y

    model = eco.Model(decay, states=["x"], parameters={"k": 1}, initial=[1])
    text = eco.report(model, {"k": [1, 2]}, sections=["map"], output=tmp_path / "a.html").read_text()
    assert "extinction" in text
    assert "not computed" not in text


KILLED_IN_A_JOB = """
import functools, os, time
import ecoexplore as eco
from ecoexplore.reports import study, worker_launch, worker_processes
worker_launch.available_cores = lambda: 2
study = study.Study(eco.load_model("ricker"), {}, {}, 1, {}, ())
with worker_processes.taking_jobs(study):
    first, endless = study.jobs.submit(os.getpid), study.jobs.submit(functools.partial(time.sleep, 600))
    while not endless.is_with_worker:
        time.sleep(0.02)
    time.sleep(0.2)
    print(first.outcome.value, flush=True)
    os._exit(0)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_busy_worker_ends_with_a_report_that_is_killed():
    pid = int(subprocess.run([sys.executable, "-c", KILLED_IN_A_JOB], capture_output=True, timeout=300).stdout)
    wait_until(lambda: has_ended(pid))


def test_an_inner_block_gets_the_workers_that_were_started_early_and_the_outer_one_stops_them():
    with worker_launch.launched_workers({}) as early, worker_launch.launched_workers({}) as inner:
        assert inner is early
    (child,) = early
    assert child.exit_status() is not None


@pytest.mark.parametrize(
    ("options", "count"),
    [
        ({}, 3),
        ({"sections": ["model", "map"], "backend": "diffrax"}, 3),
        ({"sections": ["model", "r0"]}, 0),
        ({"workers": 8}, 0),
        ({"devices": "cpu"}, 0),
        ({"backend": "cuda"}, 0),
    ],
)
def test_workers_start_only_for_work_that_they_may_share(options, count, monkeypatch):
    monkeypatch.setattr(worker_launch, "available_cores", lambda: 16)
    monkeypatch.delenv("ECOEXPLORE_BACKEND", raising=False)
    assert worker_launch.worker_count(options) == count
