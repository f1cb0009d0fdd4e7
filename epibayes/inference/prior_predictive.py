"""What a study expects before it has seen its data."""

from __future__ import annotations

import numpy as np
import xarray as xr

from epibayes.arrays import Moment, Seed
from epibayes.dynamics.paths import check_count
from epibayes.errors import EpibayesError
from epibayes.inference.density.model import draw_priors
from epibayes.inference.results import quantities
from epibayes.inference.steps import first_guess
from epibayes.simulation.draws import Draws
from epibayes.simulation.labels import by_chain
from epibayes.specification.declaration import Declaration


def before_data(
    study: Declaration, count: int, until: Moment | None, seed: Seed
) -> dict[str, xr.Dataset]:
    """The groups of `Study.prior_predictive`."""
    count, rng = check_count(count, "draws"), np.random.default_rng(seed)
    prior = draw_priors(study, count, rng) if study.definitions.priors else {}
    if prior is None:
        raise EpibayesError("A flat prior cannot be drawn from. Replace it with a proper one.")
    draws = Draws.of(study, prior, first_guess(study, prior), int(rng.integers(2**32)), count)
    index = draws.rows(None, until)
    rows = {index.name: index}
    drawn = {
        k: by_chain(v, 1, list(rows), rows) for k, v in draws.predict(rng, index=index).items()
    }
    data = {k: (index.name, s.target.reindex(index).to_numpy()) for k, s in study.series.items()}
    return {
        "prior": quantities(draws, 1),
        "prior_predictive": xr.Dataset(drawn),
        "observed_data": xr.Dataset(data, rows),
    }
