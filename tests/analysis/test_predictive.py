import numpy as np
import pandas as pd
import pytest

import epibayes as eb
from epibayes.analysis.checks import predictive
from epibayes.simulation.draws import Draws

DRAIN = eb.System(leaving="I -> R: gamma * I")
DAYS = pd.date_range("2024-01-01", periods=100)
NEGBIN = eb.Observation("leaving", alpha=20)
PERSISTENT = eb.Observation("leaving", "negbin-ar", alpha=40, phi=0.8)


def study(observation, gamma=0.02, **fields):
    fields = {"start": "2023-12-31", "end": DAYS[-1], "observe": {"y": observation}} | fields
    return eb.Study(DRAIN, parameters={"gamma": gamma}, initial={"I": 50_000}, **fields)


def checked(truth, assumed, seed=0, **fields):
    """The checks on data from `truth`, as if a fit of `assumed` had found its values exactly."""
    data = (truth if isinstance(truth, eb.Study) else study(truth)).at().simulate(seed=seed)
    declared = study(assumed, data=data, fit_until=DAYS[79], **fields)
    table = predictive.check(Draws.of(declared, {}, 1, count=1000), seed)
    return table.loc["y"], " ".join(table.attrs["warnings"])


@pytest.mark.parametrize("observation", [NEGBIN, PERSISTENT], ids=["negbin", "negbin-ar"])
def test_a_well_specified_model_is_rarely_flagged(observation):
    rows, warnings = zip(*(checked(observation, observation, s) for s in range(12)), strict=True)
    table = pd.DataFrame(rows)
    assert sum(map(bool, warnings)) <= 2  # 3 or more has a chance of 3% at a false-alarm rate of 6%
    assert table["coverage"].mean() == pytest.approx(0.95, abs=4 * np.sqrt(0.05 / 960))
    assert table["dispersion"].mean() == pytest.approx(1, abs=4 * np.sqrt(2.5 / 960))
    assert table["autocorrelation"].mean() == pytest.approx(0, abs=4 / np.sqrt(960))
    assert (table["fitted"] == 80).all()
    assert (table["held_out"] == 20).all()


def test_poisson_on_overdispersed_counts_is_overconfident():
    row, warnings = checked(NEGBIN, eb.Observation("leaving", "poisson"))
    means = 50_000 * np.exp(-0.02 * np.arange(80)) * -np.expm1(-0.02)
    assert row["dispersion"] == pytest.approx((1 + means / 20).mean(), rel=4 * np.sqrt(2.5 / 80))
    for words in ("fit is overconfident", "forecast of 'y' is overconfident", "overdispersed"):
        assert words in warnings
    assert "come in runs" not in warnings


def test_persistent_errors_are_found():
    row, warnings = checked(PERSISTENT, eb.Observation("leaving", alpha=14))
    assert row["autocorrelation"] == pytest.approx(0.8, abs=4 * np.sqrt(0.36 / 80))
    assert "come in runs" in warnings
    assert "negbin-ar" in warnings


def test_a_weekly_pattern_and_smoothed_data_are_found():
    weekly = eb.Observation("leaving", alpha=100, weekday=[1, 1, 1, 1, 1, 0.6, 0.6])
    assert "weekday=True" in checked(weekly, eb.Observation("leaving", alpha=15))[1]
    assert "smoother" in checked(eb.Observation("leaving", "poisson"), NEGBIN)[1]


def test_a_change_after_the_fit_shows_only_in_the_held_out_rows():
    row, warnings = checked(study(NEGBIN, eb.stages([0.02, 0.005], [DAYS[79]])), NEGBIN)
    assert row["held_out_coverage"] < 0.5 < row["coverage"]
    assert warnings.startswith("The forecast of 'y' is overconfident")


def test_a_chain_passes_on_its_own_counts_and_fails_on_noisier_ones():
    exact = eb.Observation("leaving", "exact")
    assert not checked(study(exact, process="chain"), exact, process="chain")[1]
    assert "overconfident" in checked(NEGBIN, exact, process="chain")[1]


@pytest.mark.parametrize(
    ("observation", "warned"),
    [
        (eb.Observation("leaving", "normal", cumulative=True), True),
        (eb.Observation("1 + cumsum(leaving)", "chisq"), True),
        (eb.Observation("R", "normal"), True),
        (eb.Observation("R", "normal-ar"), False),
        (eb.Observation("I", "normal"), False),
        (eb.Observation("leaving", "chisq"), False),
    ],
)
def test_running_totals_are_recognised(observation, warned):
    declared = study(observation, data=pd.DataFrame({"y": 5.0}, DAYS))
    assert bool(predictive.running_total_warnings(declared)) == warned
