import math

import pytest

import epibayes as eb


@pytest.fixture(scope="module")
def point(sir_study):
    """Without infection, I is 5 exp(-t / 4), and t is the day of March."""
    return sir_study.at(beta=0, gamma=0.25)


def infected(t):
    return 5 * math.exp(-t / 4)


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("at(I, '2022-03-08')", infected(8)),
        ("at(I, 8)", infected(8)),
        ("total(recovery, '2022-03-03', '2022-03-08')", infected(2) - infected(8)),
        ("first(I < 1)", math.ceil(4 * math.log(5))),
        ("last(I > 1)", math.floor(4 * math.log(5))),
        ("first(I > 9)", math.inf),
        ("last(I > 9)", -math.inf),
        ("stays(abs(t - 10) > 2)", 13),
        ("stays(t < 39)", math.inf),
        ("argmax(t * I)", 4),
        ("date('2022-03-08')", 8),
        ("elasticity(at(I, 8), gamma)", -2),
        ("crossing(at(I, 8) - 1, gamma)", math.log(5) / 2),
        ("crossing(at(I, 8) - 9, gamma)", math.nan),
        ("round(2.5) + floor(1.7) + ceil(0.2) + log10(100)", 6),
    ],
)
def test_a_query_matches_its_closed_form(point, expression, expected):
    assert point.evaluate(expression) == pytest.approx(expected, rel=1e-5, nan_ok=True)


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("at(I, '2023-01-01')", "no row for 2023-01-01"),
        ("total(I, 9, 3)", "ends before it starts"),
        ("at(I)", "number of arguments"),
        ("elasticity(R0, I)", "not a parameter"),
        ("crossing(I - 1, gamma)", "not a single number"),
    ],
)
def test_a_mistake_is_named(point, expression, message):
    with pytest.raises(eb.EpibayesError, match=message):
        point.evaluate(expression)
