"""What a weekly job is, and how it is run for one date."""

from __future__ import annotations

import dataclasses
import functools
import json
import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from epibayes.analysis.forecasting import pooling, refits
from epibayes.analysis.forecasting.versions import Versions
from epibayes.batches import Failure, Result, run_batch
from epibayes.dynamics.clock import plain, usual_interval
from epibayes.errors import EpibayesError
from epibayes.workflow.regions import tasks
from epibayes.workflow.regions.reading import LongTable
from epibayes.workflow.regions.results import RegionFits
from epibayes.workflow.regions.tasks import RegionTask
from epibayes.workflow.study import Study

Starts = Mapping[str, Mapping[str, Any]]


@dataclass(frozen=True, eq=False)
class Job:
    """All that stays the same from week to week, as plain data. `Regions` describes the fields."""

    model: Mapping[str, Any]
    options: Mapping[str, Any]
    values: Mapping[str, Mapping[str, float]] | None
    names: Mapping[str, str]
    only: Sequence[str] | None
    pool: Sequence[str]
    backfill: bool
    ahead: int
    targets: Mapping[str, str]
    settings: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.ahead, numbers.Integral) or not 1 <= self.ahead <= 1000:
            raise EpibayesError(f"ahead must be a number of rows, 1 to 1,000, not {self.ahead!r}.")

    @functools.cached_property
    def study(self) -> Study:
        """The model, with the data of one region."""
        return Study.from_dict(self.model)

    def to_dict(self) -> dict[str, Any]:
        """Its fields."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def run(
        self,
        table: LongTable,
        known_on: object,
        reference_date: object,
        starts: Starts,
        keep: bool,
        batch: Mapping[str, Any],
    ) -> RegionFits:
        """Fit and forecast every region. Unless `keep`, it is a backtest, and keeps no fit."""
        known = table.versions if known_on is None else table.versions.known_on(known_on)
        data = known if table.since is None else known.since(table.since)
        if not len(data.dates) > 1:
            raise EpibayesError(
                f"Fewer than two rows were known on {plain(known.releases[-1])}. Give more data."
            )
        last = data.last_date([own.column or name for name, own in self.study.observe.items()])
        interval = usual_interval(data.dates)
        if reference_date is None and table.revised:
            reference_date = known.releases[-1] if known_on is None else known_on
        elif reference_date is None:
            reference_date = last + interval
        reference = data.checked(reference_date)
        learning = self.backfill and table.revised
        backfill = refits.learn_backfill(self.study, known) if learning else {}
        wanted = self.only or sorted({*known.groups, *table.failed})
        failed = {k: why for k in wanted if (why := self._obstacle(k, data, table))}
        planned = {
            region: RegionTask(
                region,
                refits.Change(
                    data.table(region),
                    (self.values or {}).get(region, {}),
                    backfill.get(region, {}),
                ),
                {},
                starts.get(region),
            )
            for region in wanted
            if region not in failed
        }
        notes = _backfill_notes(backfill, planned) if learning else []
        between: Mapping[str, tuple[float, float, float]] = {}
        if self.pool and planned:
            planned, between = self._pooled(planned, failed, notes, batch)
        # So many rows past the data, and no fewer from the reference date on. Months are uneven.
        late = max(math.ceil((reference - last) / interval - 1e-9) - 1, 0)
        until = plain(last + (late + self.ahead + 0.2) * interval)
        results = self._fit(planned, failed, {"until": until, "keep": keep}, "Regions", batch)
        spread = pd.DataFrame(between.values(), list(between), ["sd", "q2.5", "q97.5"])
        found = (failed, spread, notes, results, data, self.to_dict(), self.names)
        return RegionFits(self.study, plain(reference_date), *found)

    def _obstacle(self, region: str, data: Versions, table: LongTable) -> str | None:
        if region in table.failed:
            return table.failed[region]
        if region not in data.latest.index or data.latest.loc[region].isna().all(axis=None):
            return "It has no values by this date."
        if self.values is None:
            return None
        if region not in self.values:
            return "The table of values has no row for it. Add one, with the same spelling."
        for name, value in self.values[region].items():
            if not math.isfinite(value):
                return f"Its {name} in the table of values is not a number. Correct that cell."
        return None

    def _fit(
        self,
        planned: Mapping[str, RegionTask],
        failed: dict[str, str],
        purpose: Mapping[str, Any],
        label: str,
        batch: Mapping[str, Any],
    ) -> dict[str, Result]:
        """The results by region. Those that fail are added to `failed`."""
        shared = {"study": json.dumps(self.model), "settings": self.settings, "pool": [], **purpose}
        records = [task.to_dict() for task in planned.values()]
        found = run_batch(tasks.fit_region, records, shared=shared, label=label, **batch)
        results = {}
        for region, result in zip(planned, found, strict=True):
            if isinstance(result, Failure):
                failed[region] = result.message
            else:
                results[region] = result
        return results

    def _pooled(
        self,
        planned: Mapping[str, RegionTask],
        failed: dict[str, str],
        notes: list[str],
        batch: Mapping[str, Any],
    ) -> tuple[dict[str, RegionTask], Mapping[str, tuple[float, float, float]]]:
        """Fit each region alone, and give it the priors that the others imply."""
        change = next(iter(planned.values())).change
        study = change.applied(self.study)
        pooled = [pooling.Pooled.of(study, name, change.inputs) for name in self.pool]
        notes += [parameter.note for parameter in pooled if parameter.note]
        declared = {p.name: (p.mu, p.sigma) for p in pooled}

        def given(task: RegionTask, moments: Mapping[str, Any], **fields: Any) -> RegionTask:
            values, priors = dict(task.change.parameters), {}
            for parameter in pooled:
                priors[parameter.name], numbers = parameter.prior(*moments[parameter.name])
                values |= numbers
            own = dataclasses.replace(task.change, parameters=values)
            return dataclasses.replace(task, change=own, priors=priors, **fields)

        alone = {region: given(task, declared) for region, task in planned.items()}
        purpose = {"until": None, "keep": False, "pool": list(self.pool)}
        first = self._fit(alone, failed, purpose, "Regions alone", batch)
        if not first:
            return {}, {}
        if late := [region for region, own in first.items() if not own["diagnosis"]["converged"]]:
            notes.append(
                f"The pooling rests in part on fits that did not converge: {', '.join(late)}."
            )
        found = pooling.pool(pooled, {k: tasks.part(own, "pooled") for k, own in first.items()})
        return {
            region: given(planned[region], found.priors[region], start=tasks.start_from(result))
            for region, result in first.items()
        }, found.between


def _backfill_notes(
    backfill: Mapping[str, Mapping[str, Any]], planned: Mapping[str, RegionTask]
) -> list[str]:
    shares = pd.DataFrame(
        {name: math.exp(own.mu[0]) for name, own in backfill[region].items()} for region in planned
    )
    return [
        f"By past revisions, the newest count of {name} is {column.median():.0%} of its final "
        f"value ({column.min():.0%} to {column.max():.0%} by region). The fits allow for that."
        for name, column in shares.items()
    ] or [
        "No backfill was learned from past revisions, so the newest counts are taken as they are."
    ]
