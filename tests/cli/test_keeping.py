"""Faults that could lose finished work, each provoked in a process of its own."""

import contextlib
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import xarray as xr
from click.testing import CliRunner

import epibayes as eb
from epibayes.cli import keeping, main

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses signals, limits and /proc")

PACKAGE = Path(eb.__file__).parent
MODEL = """
[system]
infected = ["I"]
[flows]
infection = "S -> I: β * S * I / 763"
recovery = "I -> R: 0.5 * I"
[initial]
S = 762
I = 1
[parameters]
"β" = "LogNormal(mu=0.5, sigma=0.3)"
[data]
file = "data.csv"
[observe.ill]
mean = "I"
likelihood = "poisson"
"""
FIT = ["fit", "model.toml", "--cores", "1", "--chains", "2", "--out", "run"]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (tmp_path / "model.toml").write_text(MODEL, encoding="utf-8")
    ill = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128]
    rows = "".join(f"{day},{n}\n" for day, n in enumerate(ill, 1))
    (tmp_path / "data.csv").write_text(f"day,ill\n{rows}")
    monkeypatch.chdir(tmp_path)
    return tmp_path


def start(*arguments, environment=None, **options):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
    variables = os.environ | {"PYTHONPATH": str(PACKAGE.parent)} | (environment or {})
    return subprocess.Popen([sys.executable, *map(str, arguments)], env=variables, **options)


def command(*arguments, **options):
    return start("-m", "epibayes", *arguments, **options)


def run(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def wait_for(condition, process):
    deadline = time.monotonic() + 300
    while not condition():
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ('[published]\npeak = {value = 3, expression = "I"}', "'peak'.*not a single number"),
        ('[published]\nlate = {value = 3, expression = "at(I, 99)"}', "'late'.*no row"),
        ('[outcomes]\ncurve = "I[99]"', "'curve' cannot be computed"),
    ],
)
def test_a_mistaken_expression_is_found_before_sampling(folder, table, message):
    (folder / "model.toml").write_text(MODEL + table, encoding="utf-8")
    result = run(*FIT)
    assert result.exit_code == 2
    assert re.search(message, result.stderr)
    assert "Sampling" not in result.stderr
    assert not (folder / "run").exists()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--draws", 10**11], "draws would need about .* GB"),
        (["--chains", 10**8], "chains of .* would need about .* GB"),
        (["--tune", 10**13], "tuning would need about .* GB"),
        (["--sampler-option", "starts=abc"], "starts must be a whole number"),
    ],
)
def test_an_impossible_setting_is_refused_at_once(folder, flags, message):
    result = run("fit", "model.toml", *flags)
    assert result.exit_code == 2
    assert re.search(message, result.stderr)


@pytest.mark.parametrize(("start", "message"), [("2042", "Error"), ("0224", "Error"), ("2004", "")])
def test_a_mistyped_year_in_a_model_file_is_named(folder, start, message):
    (folder / "data.csv").write_text("date,ill\n2024-03-02,3\n2024-03-03,8\n")
    (folder / "model.toml").write_text(MODEL + f"[time]\nstart = {start}-03-01", encoding="utf-8")
    result = run("show", "model.toml")
    assert message in result.output
    assert f"Is the year of {start}-03-01 mistyped?" in " ".join(result.output.split())


def test_the_draws_are_saved_before_the_comparison_is_tried(sir_fit, tmp_path):
    study = sir_fit.study.replace(published=[eb.Published("curve", 1, "I")])
    fit = eb.Fit(study, sir_fit._groups, sir_fit.record)
    with pytest.raises(
        eb.EpibayesError, match=rf"single number.*\(seed 1\) are kept in {tmp_path}"
    ):
        keeping.save(fit, tmp_path)
    xr.testing.assert_equal(eb.load(tmp_path)._groups["posterior"], fit._groups["posterior"])


@contextlib.contextmanager
def files_limited_to(size):
    """A write beyond this size fails in the system, as it does on a full disk."""
    import resource

    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def test_a_failed_write_keeps_the_draws_elsewhere(sir_fit, tmp_path, monkeypatch):
    monkeypatch.setattr(keeping, "_places", lambda: [tmp_path / "other"])
    with pytest.raises(eb.EpibayesError) as caught, files_limited_to(700_000):
        keeping.save(sir_fit, tmp_path / "run")
    kept = re.search(
        r"File too large\. The draws \(seed 1\) are kept in (\S+)\. ", str(caught.value)
    )
    again = eb.load(kept[1])
    assert again.summary()["mean"].equals(sir_fit.summary()["mean"])
    assert not list((tmp_path / "run").iterdir())
    with pytest.raises(eb.EpibayesError, match="--seed 1, which"), files_limited_to(20_000):
        keeping.save(sir_fit, tmp_path / "run")


def test_a_saved_fit_is_compressed_and_opens_in_arviz(sir_fit, tmp_path):
    import arviz as az

    file = sir_fit.save(tmp_path) / "fit.nc"
    assert file.stat().st_size < 0.7 * sum(group.nbytes for group in sir_fit._groups.values())
    opened = az.from_netcdf(file)
    for name in ("posterior", "log_likelihood", "posterior_predictive"):
        for key, values in sir_fit._groups[name].items():
            assert (opened[name][key].to_numpy().tobytes()) == values.to_numpy().tobytes()


@pytest.mark.slow
def test_a_closed_pipe_and_a_narrow_console_lose_nothing(folder):
    process = command(*FIT, environment={"PYTHONIOENCODING": "cp1252"}, encoding="cp1252")
    process.stdout.close()
    errors = process.stderr.read()
    assert process.wait() == 0, errors
    assert "could not all be printed: Broken pipe" in errors
    assert "Saved in run" in errors
    assert {"fit.nc", "summary.csv", "report.html"} == set(os.listdir("run"))

    # The summary is ready, so it needs none of the numerical libraries.
    summary = ["-X", "importtime", "-m", "epibayes", "summary", "run"]
    shown, imports = start(*summary, environment={"PYTHONIOENCODING": "cp1252"}).communicate()
    assert "\nbeta " in shown
    assert not re.search(r"\| +(pandas|scipy|pymc)$", imports, re.MULTILINE)
    afresh = run("summary", "--", "run").stdout
    assert afresh.replace("β", "beta") == shown


def test_output_to_a_full_disk_is_one_message(folder):
    with open("/dev/full", "w") as full:
        process = command("list", stdout=full)
    assert process.communicate()[1] == "Error: Cannot write the output: No space left on device.\n"
    assert process.returncode == 2


@pytest.mark.slow
def test_a_killed_fit_is_resumed_and_ctrl_c_gives_the_draws_so_far(folder):
    checkpoint = folder / "run" / "checkpoint.npz"
    long = [*FIT, "--draws", 500_000, "--quiet"]
    process = command(*long)
    wait_for(checkpoint.exists, process)
    process.kill()
    process.communicate()
    first = checkpoint.stat().st_mtime_ns

    process = command(*long[:-1], preexec_fn=lambda: signal.signal(2, signal.default_int_handler))
    assert any("Going on from" in line for line in process.stderr)
    time.sleep(0.5)
    process.send_signal(signal.SIGINT)
    shown, errors = process.communicate()
    assert process.returncode == 130, errors
    assert "same command again" in errors
    assert "kept in run/partial" in errors
    assert "Sampling was stopped at" in shown
    assert checkpoint.stat().st_mtime_ns > first
    assert eb.load("run/partial").record["stopped"]


def test_a_fit_that_is_continued_has_the_draws_of_one_that_was_not_stopped(folder, monkeypatch):
    from epibayes.inference.samplers.settings import Settings

    asked = iter(range(10**6))
    with monkeypatch.context() as patch:
        patch.setattr(Settings, "out_of_time", lambda self: next(asked) >= 2)
        patch.setattr(eb, "write_report", lambda *_: None, raising=False)
        run(*FIT, "--time-limit", 1000)
    assert (folder / "run" / "checkpoint.npz").exists()
    monkeypatch.setattr(eb, "write_report", lambda *_: None, raising=False)
    assert "Going on from" in run(*FIT).stderr
    assert not (folder / "run" / "checkpoint.npz").exists()
    resumed = eb.load("run")
    whole = resumed.study.fit(seed=resumed.record["seed"], chains=2, cores=1, progressbar=False)
    xr.testing.assert_equal(resumed._groups["posterior"], whole._groups["posterior"])


BATCH = """
import os, sys, time
from pathlib import Path
from epibayes.batches import run_batch
from epibayes.cli import console

def task(shared, number):
    Path(f"{os.getpid()}.worker").touch()
    time.sleep(600)

if __name__ == "__main__":
    import click

    @click.command()
    def batch():
        with console.ending_on_signals():
            run_batch(task, range(20), executor=2)

    batch()
"""


def alive(pid):
    with contextlib.suppress(OSError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    return False


def test_workers_end_when_the_command_gets_sigterm(folder):
    (folder / "batch.py").write_text(BATCH)
    process = start("batch.py")
    wait_for(lambda: len(list(folder.glob("*.worker"))) == 2, process)
    workers = [int(file.stem) for file in folder.glob("*.worker")]
    process.terminate()
    try:
        assert process.wait(60) == 143
        time.sleep(0.3)
        assert not any(map(alive, workers))
        assert process.stderr.read() == "Stopped.\n"
    finally:
        for pid in filter(alive, workers):
            os.kill(pid, signal.SIGKILL)


@pytest.mark.slow
def test_a_read_only_installation_with_no_home_runs(folder):
    """A file in place of each __pycache__ keeps even root from writing there."""
    copy = folder / "site" / "epibayes"
    shutil.copytree(PACKAGE, copy, ignore=shutil.ignore_patterns("__pycache__"))
    for package in [file.parent for file in copy.rglob("__init__.py")]:
        (package / "__pycache__").touch()
    (folder / "tmp").mkdir()
    unset = (
        "EPIBAYES_CACHE",
        "NUMBA_CACHE_DIR",
        "XDG_CACHE_HOME",
        "MPLCONFIGDIR",
        "PYTENSOR_FLAGS",
    )
    environment = dict.fromkeys(unset, "") | {
        "HOME": os.devnull,
        "TMPDIR": str(folder / "tmp"),
        "PYTHONPATH": str(copy.parent),
    }
    script = "from epibayes.cli import main; import pymc; main()"
    process = start("-c", script, "loglik", "model.toml", "--set", "β=1.7", environment=environment)
    shown, errors = process.communicate()
    assert process.returncode == 0, errors
    assert float(shown.split()[-1]) < 0
    assert list((folder / "tmp").rglob("numba/*"))
