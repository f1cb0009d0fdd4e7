import os
import subprocess
import sys

import numpy as np
import pytest

from epibayes import cache

SCRIPT = '''
from epibayes import cache
module = cache.load("""
import numba
@numba.cfunc("float64(float64)", cache=True)
def double(x):
    return 2 * x
""")
print(module.double.ctypes(21), module.double.cache_hits, cache.directory())
'''


def start(folder):
    environment = os.environ | {"EPIBAYES_CACHE": str(folder)}
    environment.pop("NUMBA_CACHE_DIR", None)
    command = [sys.executable, "-c", SCRIPT]
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)


def finish(process):
    """How many times the process found machine code in the cache, and where the cache was."""
    value, hits, folder = process.communicate(timeout=300)[0].split()
    assert value == "42.0"
    return int(hits), folder


def test_processes_that_start_together_compile_once(tmp_path):
    processes = [start(tmp_path) for _ in range(3)]
    assert sorted(finish(process)[0] for process in processes) == [0, 1, 1]


@pytest.mark.slow
@pytest.mark.parametrize("pattern", ["*.nbc", "*.nbi", "*.py"])
def test_a_damaged_entry_is_built_again(tmp_path, pattern):
    finish(start(tmp_path))
    (damaged,) = tmp_path.rglob(pattern)
    damaged.write_bytes(damaged.read_bytes()[:40])
    finish(start(tmp_path))
    assert finish(start(tmp_path))[0] == 1


def test_a_cache_that_cannot_be_made_falls_back_to_a_temporary_one(tmp_path):
    (tmp_path / "file").touch()
    _, used = finish(start(tmp_path / "file" / "cache"))
    assert not used.startswith(str(tmp_path))
    assert not os.path.exists(used)


@pytest.mark.skipif(os.geteuid() == 0, reason="root can write to any folder")
def test_a_read_only_cache_falls_back_to_a_temporary_one(tmp_path):
    tmp_path.chmod(0o555)
    try:
        assert finish(start(tmp_path))[1] != str(tmp_path)
    finally:
        tmp_path.chmod(0o755)


def test_an_error_in_the_source_itself_is_raised():
    with pytest.raises(ZeroDivisionError):
        cache.load("1 / 0")


@pytest.mark.slow
def test_machine_code_with_a_flipped_bit_is_not_loaded(tmp_path):
    finish(start(tmp_path))
    (damaged,) = tmp_path.rglob("*.nbc")
    code = bytearray(damaged.read_bytes())
    code[code.index(b"\x7fELF" if sys.platform == "linux" else b"double") + 70] ^= 1
    damaged.write_bytes(code)
    assert [finish(start(tmp_path))[0] for _ in range(2)] == [0, 1]


def test_the_least_recently_used_records_are_dropped(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "directory", lambda: tmp_path)
    monkeypatch.setattr(cache, "_MOST_RECORDS", 2)
    for age, key in enumerate("ab"):
        cache.keep(key, {"nested": [np.arange(3), key]})
        os.utime(tmp_path / f"{cache.digest(key)}.npz", (age, age))
    assert cache.recall("a")["nested"][0].tolist() == [0, 1, 2]
    cache.keep("c", 1)
    assert [cache.recall(key) is None for key in "abc"] == [False, True, False]


def test_a_record_that_cannot_be_written_is_only_absent(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "directory", lambda: tmp_path / "gone")
    cache.keep("a", 1)
    assert cache.recall("a") is None
