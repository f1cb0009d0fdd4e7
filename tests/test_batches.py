import importlib
import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import cloudpickle
import numpy as np
import pytest

from epibayes import EpibayesError, batches
from epibayes.batches import Failure, run_batch

# Workers cannot import a test module, so its functions travel by value.
cloudpickle.register_pickle_by_value(sys.modules[__name__])


def draw(shared, seed):
    if seed in shared.get("fail", ()):
        raise RuntimeError("no luck")
    if seed in shared.get("die", ()):
        os._exit(1)
    if "log" in shared:
        Path(shared["log"], f"{seed}-{os.getpid()}-{time.time_ns()}").touch()
    time.sleep(shared.get("pause", 0))
    return {"x": np.random.default_rng(seed).normal(size=3), "pair": (seed, np.float64(0.5))}


def assert_drawn(results, seeds):
    for result, seed in zip(results, seeds, strict=True):
        assert result["pair"] == [seed, 0.5]
        np.testing.assert_array_equal(result["x"], np.random.default_rng(seed).normal(size=3))


@pytest.mark.parametrize("executor", [1, 2, None, ThreadPoolExecutor(3)])
def test_results_do_not_depend_on_the_workers(executor):
    assert_drawn(run_batch(draw, range(6), shared={}, executor=executor), range(6))


def test_a_failed_task_loses_nothing_else():
    results = run_batch(draw, range(3), shared={"fail": [1]}, executor=1)
    assert results[1] == Failure(1, "RuntimeError: no luck")
    assert_drawn(results[::2], [0, 2])


def test_a_dying_worker_loses_only_its_task():
    results = run_batch(draw, range(5), shared={"die": [2]}, executor=2)
    assert "worker was lost" in results.pop(2).message
    assert_drawn(results, [0, 1, 3, 4])


def test_a_rerun_does_only_what_is_missing_or_damaged(tmp_path):
    (log := tmp_path / "log").mkdir()
    options = {"shared": {"log": str(log)}, "executor": 1, "directory": tmp_path / "kept"}
    run_batch(draw, range(3), **options)
    next((tmp_path / "kept").iterdir()).write_bytes(b"PK damaged")
    assert_drawn(run_batch(draw, range(5), **options), range(5))
    assert len(list(log.iterdir())) == 3 + 1 + 2


def test_other_inputs_are_not_mistaken_for_finished_tasks(tmp_path):
    for value in (0.0, 1.0):
        run_batch(draw, [0], shared={"a": np.full(2000, value)}, executor=1, directory=tmp_path)
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize("changed", ["task", "helper"])
def test_changed_code_does_not_reuse_results(tmp_path, monkeypatch, changed):
    sources = {
        "task": "import helper\ndef task(shared, n):\n    return {'x': 2 * helper.scale(n)}\n",
        "helper": "def scale(n):\n    return 2 * n\n",
    }
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def result():
        for name, source in sources.items():
            (tmp_path / f"{name}.py").write_text(source)
            monkeypatch.delitem(sys.modules, name, raising=False)
        importlib.invalidate_caches()
        task = importlib.import_module("task").task
        return run_batch(task, [1], executor=1, directory=tmp_path / "kept")[0]["x"]

    assert (result(), result(), len(os.listdir(tmp_path / "kept"))) == (4, 4, 1)
    sources[changed] = sources[changed].replace("2 *", "3 *")
    assert result() == 6


def test_a_function_without_a_file_is_known_by_its_code_and_constants(tmp_path):
    def result(source):
        exec(f"{source}\ndef task(shared, n):\n    return {{'x': f(n)}}", notebook := {})
        return run_batch(notebook["task"], [1], executor=1, directory=tmp_path)[0]["x"]

    assert result("k = 2\ndef f(n): return k * n") == 2
    assert result("k = 3\ndef f(n): return k * n") == 3
    assert result("k = 3\ndef f(n): return k + n") == 4


def test_a_change_to_epibayes_itself_does_not_reuse_results(tmp_path):
    copy = tmp_path / "epibayes"
    shutil.copytree(Path(batches.__file__).parent, copy, ignore=shutil.ignore_patterns("*.pyc"))
    script = "from epibayes.provenance import code_digest; print(code_digest(len))"

    def key():
        return subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path)

    before = key()
    assert key() == before
    with (copy / "agents" / "kernel.py").open("a") as file:
        file.write("CHANGED = True\n")
    assert key() != before


@pytest.mark.parametrize(("executor", "message"), [(0, "1 or more"), (2.5, "no executor")])
def test_a_bad_executor_is_refused(executor, message):
    with pytest.raises(EpibayesError, match=message):
        run_batch(draw, [0], shared={}, executor=executor)


def test_a_silent_scheduler_is_named(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(batches, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        with pytest.raises(EpibayesError, match="No Dask scheduler answers"):
            run_batch(draw, [0], shared={}, executor=address)


@pytest.mark.slow
def test_a_dask_cluster_survives_a_killed_worker(tmp_path):
    distributed = pytest.importorskip("distributed")
    layout = {"n_workers": 2, "threads_per_worker": 1, "processes": True}
    with (
        distributed.LocalCluster(host="127.0.0.1", dashboard_address=None, **layout) as cluster,
        distributed.Client(cluster) as client,
    ):
        victim = min(client.run(os.getpid).values())
        started_before = []

        def kill_midway():
            deadline = time.monotonic() + 120
            while len(list(tmp_path.glob(f"*-{victim}-*"))) < 3 and time.monotonic() < deadline:
                time.sleep(0.02)
            started_before.extend(tmp_path.iterdir())
            os.kill(victim, signal.SIGKILL)

        (killer := threading.Thread(target=kill_midway)).start()
        shared = {"log": str(tmp_path), "pause": 0.3}
        results = run_batch(draw, range(24), shared=shared, executor=cluster.scheduler_address)
        killer.join()
        assert 3 <= len(started_before) < 24
        assert len(list(tmp_path.iterdir())) > 24  # the task that was cut off ran again
        assert_drawn(results, range(24))
        assert_drawn(run_batch(draw, range(3), shared={}, executor=client), range(3))
