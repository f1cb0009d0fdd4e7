"""The posterior of several units: together, or one by one where they share nothing unknown."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from epibayes.batches import Failure, run_batch
from epibayes.errors import EpibayesError
from epibayes.inference import pipeline
from epibayes.inference.plans import smooth
from epibayes.inference.plans.problem import Problem
from epibayes.inference.samplers.settings import Samples, Settings
from epibayes.simulation.draws import Draws
from epibayes.specification import units
from epibayes.specification.declaration import Declaration
from epibayes.specification.parameters import to_plain
from epibayes.specification.processes import Units
from epibayes.specification.values import Values, bare

_POOLED_DRAWS = 2000  # in each chain, since what the units share mixes slowly
# How the statistics of the units' draws become those of the joint draw.
_JOINED: dict[str, Any] = {
    "diverging": np.any,
    "reached_max_treedepth": np.any,
    "n_steps": np.sum,
    "lp": np.sum,
    "energy": np.sum,
}


def sample(problem: Problem) -> Samples:
    """Draws for all the units."""
    if problem.study.process.separately:
        return _sample_each(problem)
    pooled = units.count(problem.study) > 1
    return smooth.sample(problem.by_default(draws=_POOLED_DRAWS) if pooled else problem)


def alone(study: Declaration, label: str) -> Declaration:
    """The study with only one of its units."""
    (over,), (position,) = units.axes(study), units.positions(study, [label])
    definitions, parameters = study.definitions, dict(study.parameters)
    fixed = Values(definitions, {}, study.clock)
    for name in parameters:
        if not definitions.is_random(name) and not definitions.varies(name):
            value = bare(fixed(name))
            own = value.shape[-1:] == (units.count(study),)
            parameters[name] = value[..., position : position + 1] if own else value
    observe = {
        name: series.observation
        for name, series in study.series.items()
        if (units.of_one_unit(series.mean) or "  ")[1] == label
    }
    return study.replace(
        process=Units(over),
        coords={**study.coords, over: [label]},
        parameters=parameters,
        observe=observe,
        **{key: {} for key in ("derived", "outcomes", "scenarios", "published_values")},
        published=(),
    )


def _fit_one(settings: Mapping[str, Any], task: Mapping[str, Any]) -> dict[str, Any]:
    study = Declaration.from_dict(task["study"])
    groups, record = pipeline.run(
        smooth.sample, study, Settings(**{**settings, "seed": task["seed"]}), True
    )
    result = {f"value {k}": groups["posterior"][k].to_numpy() for k in study.definitions.priors}
    statistics = groups.get("sample_stats", {})
    result |= {f"statistic {k}": statistics[k].to_numpy() for k in _JOINED if k in statistics}
    return result | {"record": to_plain(record)}


def _sample_each(problem: Problem) -> Samples:
    """Fit every unit as a task of a batch. It takes the options `executor` and `directory`."""
    import xarray as xr

    study, settings = problem.study, problem.settings
    options = dict(settings.options)
    where = {key: options.pop(key, None) for key in ("executor", "directory")}
    where["executor"] = where["executor"] or settings.cores
    shared = settings.for_tasks(options=options, cores=1, progressbar=False, initvals=None)
    labels = units.labels(study)
    parts = [
        alone(study.replace(steps=problem.steps, solver=study.solver_name), label)
        for label in labels
    ]
    _check_independent(problem, parts)
    seeds = [int(settings.rng(f"unit {label}").integers(2**32)) for label in labels]
    tasks = [{"study": part.to_dict(), "seed": s} for part, s in zip(parts, seeds, strict=True)]
    settings.say(f"Fitting {len(labels)} units separately")
    results: list[Any] = run_batch(
        _fit_one, tasks, shared=shared, label="Units", progressbar=settings.progressbar, **where
    )
    for label, result in zip(labels, results, strict=True):
        if isinstance(result, Failure):
            raise EpibayesError(f"The fit of {label} failed. {result.message}")
    values = {
        name: np.concatenate([result[f"value {name}"] for result in results], axis=-1)
        for name in study.definitions.priors
    }
    statistics = {
        key: (("chain", "draw"), join([result[f"statistic {key}"] for result in results], axis=0))
        for key, join in _JOINED.items()
        if f"statistic {key}" in results[0]
    }
    return Samples(
        {name: value.reshape(-1, *value.shape[2:]) for name, value in values.items()},
        len(next(iter(values.values()))),
        _record(dict(zip(labels, (result["record"] for result in results), strict=True))),
        {"sample_stats": xr.Dataset(statistics)} if statistics else {},
    )


def _record(records: Mapping[str, Any]) -> dict[str, Any]:
    first = next(iter(records.values()))
    joint = {key: first[key] for key in ("sampler", "draws", "tune", "chains") if key in first}
    for key in ("problems", "notes"):
        joint[key] = [f"{k}: {text}" for k, own in records.items() for text in own.get(key, ())]
    if "target_accept" in first:
        joint["target_accept"] = min(own["target_accept"] for own in records.values())
    if "map" in first:
        tops = [own["map"] for own in records.values()]
        joint["map"] = {k: np.concatenate([t[k] for t in tops], -1).tolist() for k in first["map"]}
        joint["efficiency"] = min(own["efficiency"] for own in records.values())
    return joint


def _check_independent(problem: Problem, parts: list[Declaration]) -> None:
    """A sum or an index over the units would mean something else in a unit alone."""
    if problem.prior is None:
        return
    middle = {name: np.median(value, axis=0)[None] for name, value in problem.prior.items()}
    middle = {k: v * np.linspace(0.99, 1.01, v.shape[-1]) for k, v in middle.items()}
    whole = Draws.of(problem.study, middle, problem.steps).log_likelihood()
    for i, part in enumerate(parts):
        own = {name: value[..., i : i + 1] for name, value in middle.items()}
        for name, terms in Draws.of(part, own, problem.steps).log_likelihood().items():
            if not np.allclose(terms, whole[name], rtol=1e-8):
                raise EpibayesError(
                    f"The series '{name}' depends on other units' parameters, so the units "
                    "cannot be fitted separately. Fit them together."
                )
