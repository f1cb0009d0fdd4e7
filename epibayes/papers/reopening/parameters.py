"""The values for Wu et al. (2023), each with where it comes from.

The paper's supplement, which holds most of its values, was not available. Only those labelled
"published" are the paper's own. The authors' files are their synthetic population, contact tables
and 30 runs named "open_no_lockdown", in the repository seeingwu/CovFSA.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from epibayes.agents import Parameters

PUBLISHED = "published"  # stated in the paper
READ = "read"  # read from the authors' files
ESTIMATED = "estimated"  # by weighted regression on daily changes in the authors' 30 runs
TUNED = "tuned"  # by trial against those runs, and weakly identified
ASSUMED = "assumed"


class Value(NamedTuple):
    """A value and its provenance."""

    value: Any
    source: str
    note: str = ""


# Rates of change are probabilities per day.
VALUES = {
    "initial_cases": Value(10, ASSUMED, "the authors' day 0 suggests about 10"),
    "initial_stage": Value("mixed", ASSUMED, "exposed, asymptomatic or mild, equally likely"),
    # Contacts
    "risk": Value(0.03, TUNED, "per contact, with any effect of vaccines included"),
    "household_contacts_1": Value(4.91, READ),
    "household_contacts_2": Value(5.47, READ),
    "household_contacts_3": Value(9.49, READ),
    "household_contacts_4": Value(9.17, READ),
    "household_contacts_5": Value(9.68, READ, "five members or more"),
    "school_contacts": Value(0.15 / 0.03, TUNED, "risk x contacts = 0.15, as at work"),
    "work_contacts": Value(0.15 / 0.03, TUNED, "risk x contacts = 0.15"),
    "community_contacts": Value(0.40 / 0.03, TUNED, "risk x contacts = 0.40"),
    **{
        f"contact_scale_{age}": Value(1.0, ASSUMED, "the paper's scale is in its supplement")
        for age in "1234"
    },
    "vaccine_efficacy_none": Value(0.0, ASSUMED, "the authors' population has no vaccine column"),
    "exposed_infectiousness": Value(
        1.0, ASSUMED, "Algorithm 1 is silent; that the exposed transmit at all is estimated"
    ),
    "asymptomatic_infectiousness": Value(1.0, ASSUMED),
    "mild_infectiousness": Value(1.0, ASSUMED),
    "severe_infectiousness": Value(0.0, ASSUMED),
    # The course of an infection
    "onset": Value(0.3235, ESTIMATED, "standard error 0.0003"),
    "asymptomatic_share": Value(0.257, ESTIMATED, "standard error 0.001"),
    "asymptomatic_recovery": Value(0.139, ESTIMATED, "standard error 0.001"),
    "mild_recovery": Value(0.139, ESTIMATED),
    "mild_to_severe": Value(0.0094, ESTIMATED, "standard error 0.0001"),
    "severe_exit": Value(0.138, ESTIMATED, "standard error 0.001"),
    "death_share": Value(0.002, ASSUMED, "the authors' runs record no deaths"),
    "waning": Value(2.35e-5, ESTIMATED, "their column 'Reinfection' counts this loss of immunity"),
    # Long COVID, as shares of the recovered
    "sequela_respiratory": Value(0.03655, PUBLISHED),
    "sequela_nervous_system": Value(0.02644, PUBLISHED),
    "sequela_mental_health": Value(0.02888, PUBLISHED),
    "sequela_metabolic": Value(0.03008, PUBLISHED),
    "sequela_general_wellbeing": Value(0.03705, PUBLISHED),
    "sequela_cardiovascular": Value(0.04864, PUBLISHED),
    # Policy
    "testing": Value(0.0, ASSUMED, "scenarios set it; its level in the authors' runs is unknown"),
    "lockdown_threshold": Value(None, ASSUMED, "scenarios set it"),
    "lockdown_probability": Value(1.0, PUBLISHED, "passing the threshold always locks"),
    "reaction_speed": Value(1.0, ASSUMED),
    "release": Value(1 / 14, PUBLISHED),
    "tracing": Value("all_cases", PUBLISHED, "as printed, contacts of missed cases are traced too"),
    # Where Algorithm 1 is unclear, or at odds with the text
    "released": Value("all_but_severe", ASSUMED, "it releases the 'healthy', undefined"),
    "household_mixing": Value(True, ASSUMED, "as printed, restriction also stops spread at home"),
    "restriction_protects": Value(True, ASSUMED, "as printed, one's own mobility plays no part"),
    "lockdown_trigger": Value(
        "community_cases",
        ASSUMED,
        "the text counts new cases in a community, and the algorithm mobile cases everywhere",
    ),
}


def plain(table: dict[str, Value]) -> dict[str, Any]:
    """A table's values without their provenance."""
    return {name: entry.value for name, entry in table.items()}


PARAMETERS = Parameters(plain(VALUES))
