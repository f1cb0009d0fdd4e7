"""The package as users install it. Dependencies come from the environment that runs the tests."""

import os
import shutil
import site
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

CHECKOUT = Path(__file__).resolve().parents[1]
pytestmark = pytest.mark.slow


def call(*command, cwd):
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_it_installs_outside_the_checkout_and_fits(source, tmp_path):
    call(sys.executable, "-m", "venv", "env", cwd=tmp_path)
    python = tmp_path / "env" / "bin" / "python"
    if source == "wheel":
        call(python, "-m", "pip", "wheel", "--no-deps", CHECKOUT, cwd=tmp_path)
        target = next(tmp_path.glob("epibayes-*.whl"))
    elif shutil.which("git") and (CHECKOUT / ".git").exists():
        target = f"git+{CHECKOUT.as_uri()}"
    else:
        pytest.skip("this is not a git checkout")
    call(python, "-m", "pip", "install", "--no-deps", target, cwd=tmp_path)
    packages = next((tmp_path / "env").glob("lib/*/site-packages"))
    (packages / "dependencies.pth").write_text("\n".join(site.getsitepackages()))

    found = call(
        python, "-c", "import epibayes as e; print(e.papers.shanghai.FOLDER)", cwd=tmp_path
    )
    assert Path(found.strip()).is_relative_to(packages.resolve())
    assert (Path(found.strip()) / "README.md").exists()
    fit = ["fit", "fangcang", "--seed", "3", "--strict", "--out", "run"]
    call(python.with_name("epibayes"), *fit, cwd=tmp_path)
    summary = pd.read_csv(tmp_path / "run" / "summary.csv", index_col="name")
    assert summary.loc["Rc[sufficient]", "q97.5"] < 1 < summary.loc["R0", "q2.5"]
