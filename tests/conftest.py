import os
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

OTHERS_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def others_file():
    """Find another author's file, such as "outside/h7n9_linelist.csv", or skip the test."""

    def find(name):
        path = OTHERS_DATA / name
        if not path.exists():
            pytest.skip(f"{name} belongs to its authors and is not distributed with epibayes")
        return path

    return find


@pytest.fixture(scope="session")
def sir_study():
    """An SIR epidemic with two unknown rates and Poisson reports, one of them missing."""
    import epibayes as eb

    blank = eb.Study(
        eb.System(
            infection="S -> I: beta * S * I / N", recovery="I -> R: gamma * I", infected=["I"]
        ),
        name="sir",
        parameters={
            "N": 2000,
            "beta": "LogNormal(mu=log(0.5), sigma=0.3)",
            "gamma": "LogNormal(mu=log(0.25), sigma=0.3)",
        },
        initial={"S": "N - 5", "I": 5},
        observe={"cases": eb.Observation("0.3 * infection", "poisson")},
        start="2022-02-28",
        end="2022-04-09",
        steps=4,
        published=[eb.Published("R0", "2.4", interval=(2.0, 2.8))],
        scenarios={"distancing": eb.Scenario(scale={"beta": 0.5}, start="2022-03-10")},
    )
    data = blank.at(beta=0.6, gamma=0.25).simulate(seed=1)
    data.iloc[12] = float("nan")
    return blank.with_data(data)


@pytest.fixture(scope="session")
def sir_fit(sir_study):
    """Its posterior, by NUTS at the defaults."""
    return sir_study.fit(seed=1, progressbar=False)
