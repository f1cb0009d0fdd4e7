import pytest

from epibayes.agents import Parameters, Population


@pytest.fixture(scope="session")
def town():
    """Small, with every kind of group, and with agents who neither study nor work."""
    return Population.synthesize(
        600,
        seed=1,
        ages={"young": 25, "adult": 55, "old": 20},
        household_size={1: 2, 2: 3, 3: 2, 5: 1},
        pupils=["young"],
        school_size=12,
        workers={"adult": 0.8},
        workplace_size=4,
        communities=[3, 2, 1],
        vaccination={"none": 0.6, "full": 0.4},
    )


@pytest.fixture(scope="session")
def disease():
    """Every transition is frequent and every value distinct, so that a mix-up shows."""
    return Parameters(
        initial_cases=15,
        initial_stage="mixed",
        risk=0.05,
        household_contacts=6,
        household_contacts_3=12,
        school_contacts=9,
        work_contacts=4,
        community_contacts=7,
        contact_scale_young=1.4,
        contact_scale_old=0.6,
        vaccine_efficacy_full=0.5,
        exposed_infectiousness=0.4,
        asymptomatic_infectiousness=0.7,
        severe_infectiousness=0.2,
        onset=0.35,
        asymptomatic_share=0.3,
        asymptomatic_recovery=0.2,
        mild_recovery=0.12,
        mild_to_severe=0.06,
        severe_exit=0.25,
        death_share=0.3,
        waning=0.04,
        sequela_fatigue=0.3,
        sequela_cough=0.1,
        release=0.12,
    )
