"""Simulation-based calibration of the likelihoods through the whole sampler, on one small model.

    python benchmarks/likelihoods.py [--fits N] [--seed N]

Each series observes a falling curve through a scale of its own, so a wrong density shows in the
ranks of that scale or of the family's own parameters. It exits with status 1 if they fail.
"""

import argparse
import sys

import epibayes as eb

SIGMA = {"sigma": "LogNormal(mu=0, sigma=0.5)"}
SETTINGS = {
    "binomial": {"trials": 20},
    "beta-binomial": {"trials": 20},
    "multinomial": {"trials": 20},
    "dirichlet-multinomial": {"trials": 20},
    "student-t": SIGMA,
    "gamma": {},
    "discretised-normal": SIGMA,
    "zero-inflated-poisson": {},
    "zero-inflated-negbin": {},
}


def study() -> eb.Study:
    """Eight rows of every family."""
    parameters, observe = {"rate": "LogNormal(mu=log(0.15), sigma=0.2)"}, {}
    for family, settings in SETTINGS.items():
        name = family.replace("-", "_")
        parameters[f"scale_{name}"] = "Beta(alpha=4, beta=4)"
        mean: str | dict[str, str] = f"scale_{name} * I" + " / 30" * ("binomial" in family)
        if "multinomial" in family:
            mean = {f"{name}_1": str(mean), f"{name}_2": "R", f"{name}_3": "5"}
        observe[name] = eb.Observation(mean, family, **settings)
    system = eb.System(leaving="I -> R: rate * I")
    return eb.Study(system, parameters=parameters, initial={"I": 30}, observe=observe, end=8)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1)
    given = parser.parse_args()
    result = study().sbc(given.fits, seed=given.seed, executor=1, progressbar=False)
    print(result)
    sys.exit(not result.passed)
