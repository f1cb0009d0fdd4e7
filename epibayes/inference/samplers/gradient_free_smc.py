"""PyMC's sequential Monte Carlo from the prior, for a density that has no gradient."""

from __future__ import annotations

import contextlib
import logging
import sys
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from epibayes import compat
from epibayes.inference.samplers.settings import Samples, Settings

if TYPE_CHECKING:
    import pymc as pm


def sample_smc(model: pm.Model, settings: Settings, mode: str | None = "NUMBA") -> Samples:
    """Independent SMC runs, one for each chain. `mode` is PyTensor's, for compiling the model."""
    import pymc as pm

    options = settings.take(threshold=0.5, correlation_threshold=0.01, kernel="IMH")
    kernel = pm.smc.MH if options.pop("kernel") == "MH" else pm.smc.IMH
    chains, draws = settings.chains or 4, settings.draws or 1000
    settings.say(f"Compiling the model, then running SMC {chains} times with {draws} particles")
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with contextlib.redirect_stdout(sys.stderr), warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            idata = pm.sample_smc(
                draws,
                kernel,
                model=model,
                chains=chains,
                cores=settings.cores_for(chains),
                random_seed=settings.rng("smc"),
                progressbar=settings.progressbar,
                compute_convergence_checks=False,
                compile_kwargs={"mode": mode} if mode else {},
                **options,
            )
    finally:
        logger.setLevel(level)
    groups = compat.groups_of(idata)
    posterior, statistics = groups["posterior"], groups["sample_stats"]
    values = {
        rv.name: posterior[rv.name]
        .to_numpy()
        .reshape(chains * draws, *posterior[rv.name].shape[2:])
        for rv in model.free_RVs
    }
    betas, rates, logs = (
        [
            np.hstack(list(row)).astype(float)
            for row in statistics[key].to_numpy().reshape(chains, -1)
        ]
        for key in ("beta", "accept_rate", "log_marginal_likelihood")
    )
    record, table = described(betas, rates, np.array(list(map(np.nanmax, logs))), draws)
    return Samples(values, chains, record, {"sample_stats": table})


def described(
    betas: Sequence[np.ndarray], rates: Sequence[np.ndarray], evidence: np.ndarray, draws: int
) -> tuple[dict[str, Any], xr.Dataset]:
    """The record and the statistics of runs of SMC, from their stages and log evidences."""
    chains, stages = len(evidence), {"beta": betas, "accept_rate": rates}
    table = xr.Dataset(
        {key: (("chain", "smc_stage"), _padded(rows)) for key, rows in stages.items()}
        | {"log_marginal_likelihood": ("chain", evidence)},
        coords={"chain": np.arange(chains)},
    )
    record: dict[str, Any] = {"sampler": "smc", "draws": draws, "chains": chains, "problems": []}
    record["log_evidence"] = float(np.logaddexp.reduce(evidence) - np.log(chains))
    if chains > 1:
        spread = float(evidence.std(ddof=1))
        record["log_evidence_se"] = spread / chains**0.5
        if spread > 1:
            record["problems"].append(
                f"The runs disagree on the log marginal likelihood (sd {spread:.1f}). Use about "
                f"{np.ceil(2 * spread**2):.0f} times the draws."
            )
    return record, table


def _padded(rows: Sequence[np.ndarray]) -> np.ndarray:
    """One row for each chain, filled with NaN, since chains take unequal numbers of stages."""
    table = np.full((len(rows), max(map(len, rows))), np.nan)
    for target, row in zip(table, rows, strict=True):
        target[: len(row)] = row
    return table
