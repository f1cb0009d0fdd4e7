"""The paper's scenarios, and the readings of its algorithm."""

from __future__ import annotations

from epibayes.papers.reopening.parameters import ASSUMED, PUBLISHED, TUNED, Value, plain

DAYS = 365

# The captions of Figures 1 to 3 call testing voluntary. The text, followed here, requires it.
_TWO_DAYS = Value(1 / 2, PUBLISHED, "a test every 48 hours")

SCENARIO_VALUES = {
    **{
        f"threshold-{cases}": {"testing": _TWO_DAYS, "lockdown_threshold": Value(cases, PUBLISHED)}
        for cases in (10, 100, 1000)
    },
    "test-2-days": {"testing": _TWO_DAYS},
    "test-7-days": {"testing": Value(1 / 7, ASSUMED, "by analogy with 1/2 for two days")},
    "test-14-days": {"testing": Value(1 / 14, ASSUMED, "by analogy with 1/2 for two days")},
    "no-testing": {"testing": Value(0.0, PUBLISHED)},
}
SCENARIOS = {name: plain(table) for name, table in SCENARIO_VALUES.items()}

# Each reading changes the values in `parameters`, which are the default reading.
READING_VALUES = {
    "default": {},
    "literal": {
        "exposed_infectiousness": Value(
            0.0, ASSUMED, "Algorithm 1 does not say that they transmit"
        ),
        "household_mixing": Value(False, PUBLISHED, "as printed"),
        "released": Value("uninfected", ASSUMED, "'healthy' as susceptible or recovered"),
        "risk": Value(0.1, TUNED),
        "school_contacts": Value(5.0, TUNED, "risk x contacts = 0.5"),
        "work_contacts": Value(5.0, TUNED, "risk x contacts = 0.5"),
        "community_contacts": Value(10.0, TUNED, "risk x contacts = 1.0"),
    },
    "unprotected": {"restriction_protects": Value(False, PUBLISHED, "as printed")},
    "trace-found": {"tracing": Value("found_cases", ASSUMED, "the text calls DI 'detected'")},
    "new-cases": {"lockdown_trigger": Value("community_onsets", PUBLISHED, "as in the text")},
    "total-cases": {"lockdown_trigger": Value("total_cases", PUBLISHED, "as in Algorithm 1")},
}
READINGS = {name: plain(table) for name, table in READING_VALUES.items()}

# Two ways to match the authors' 30 runs. Both were tuned on them, so agreement is no check.
MATCH_VALUES = {
    "closures": {
        "lockdown_threshold": Value(500, TUNED),
        "lockdown_probability": Value(
            0.12, TUNED, "in 20 of the 30 runs, transmission falls by over 30% within a day"
        ),
    },
    "smooth": {
        "risk": Value(0.2, TUNED),
        "school_contacts": Value(2.0, TUNED, "risk x contacts = 0.4"),
        "work_contacts": Value(2.0, TUNED, "risk x contacts = 0.4"),
        "community_contacts": Value(0.4, TUNED, "risk x contacts = 0.08"),
    },
}
MATCHES = {name: plain(table) for name, table in MATCH_VALUES.items()}
