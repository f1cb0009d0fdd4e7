"""A study on data that grow and are revised, and forecasts scored against such data."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from epibayes.analysis.forecasting import hub_scores, hubs, refits
from epibayes.analysis.forecasting.hubs import Source
from epibayes.analysis.forecasting.refits import StudyT
from epibayes.analysis.forecasting.versions import Versions
from epibayes.dynamics.clock import plain
from epibayes.errors import EpibayesError
from epibayes.inference.samplers.table import SAMPLERS
from epibayes.specification.declaration import Declaration
from epibayes.tables import read_table, read_versions
from epibayes.tables.options import Options
from epibayes.workflow.changes import table_request

# Options that cut the data off, which newer data are meant to get past.
CUT_OFFS = ("through", "known_on")


def remembered(study: Declaration) -> dict[str, Any]:
    """The options with which a study's data were read."""
    attrs = {} if study.data is None else study.data.attrs
    return dict(attrs.get("epibayes", {}).get("options", {}))


def request(study: Declaration, options: Mapping[str, Any]) -> dict[str, Any]:
    """The reader's options for all the columns that a study uses."""
    return table_request(study.observe, options, study.parameters)


def versions_of(study: Declaration, source: Source) -> Versions:
    """Every version of the table that a study's data came from."""
    options = remembered(study)
    if options.get("as_of") is None:
        raise EpibayesError(
            "The study's data were not read with as_of, so their versions are unknown. Read them "
            "with as_of=COLUMN (--as-of COLUMN)."
        )
    options.pop("since", None)  # earlier rows tell of revisions too
    return Versions.of(read_versions(source, **request(study, options)))


def for_backtest(study: Declaration, source: Source | None) -> Versions | None:
    """The versions that a backtest needs, if the study's data have any."""
    if source is None and remembered(study).get("as_of") is not None:
        raise EpibayesError(
            "The data have versions, and the study holds only the newest. Give their table as "
            "`versions`, so that each origin has only what was known then."
        )
    return None if source is None else versions_of(study, source)


def with_backfill(study: StudyT, source: Source) -> StudyT:
    """The study with the backfill that past revisions imply, if its data have versions."""
    if study.data is None or remembered(study).get("as_of") is None:
        return study
    if remembered(study).get("by") is not None:  # its series are then not those of the versions
        return study
    learned = refits.learn_backfill(study, versions_of(study, source))[""]
    return refits.Change(study.data, backfill=learned).applied(
        study, fit_until=study.fit_until, end=study.end
    )


def split_options(
    record: Mapping[str, Any], options: Mapping[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The table's options, and the fit's. The sampler stays as in the `record`, unless given."""
    names = {field.name for field in dataclasses.fields(Options)}
    table = {key: value for key, value in options.items() if key in names}
    settings = {k: v for k, v in options.items() if k not in names and v is not None}
    return table, (
        {"sampler": record["sampler"]} if record["sampler"] in SAMPLERS else {}
    ) | settings


def updated(study: StudyT, source: Source, options: Mapping[str, Any]) -> StudyT:
    """The study with new rows added to its data, and restated values replaced."""
    if not isinstance(study, Declaration) or study.data is None:
        raise EpibayesError("Only the fit of a compartmental model can be updated. Fit it afresh.")
    old, tidy = study.data, "epibayes" in getattr(source, "attrs", {})
    as_before = {} if tidy else {k: v for k, v in remembered(study).items() if k not in CUT_OFFS}
    if isinstance(source, pd.DataFrame) and set(old.columns) <= set(source.columns):
        # A frame that has the series by their own names needs none of the file's selections.
        selects = [*as_before.get("where", ()), *filter(None, [as_before.get("as_of")])]
        as_before = as_before if selects and set(selects) <= set(source.columns) else {}
    new = read_table(source, **request(study, as_before | dict(options)))
    if type(new.index) is not type(old.index):
        raise EpibayesError(
            f"The new data's times, such as {plain(new.index[0])}, do not fit the old ones. Write "
            f"them like {plain(old.index[0])}."
        )
    if new.index[-1] < old.index[0]:
        raise EpibayesError(
            f"The new data end on {plain(new.index[-1])}, before the fitted ones begin. Give "
            "newer data."
        )
    fresh = new[new.index >= old.index[0]]
    merged = pd.concat([old[~old.index.isin(fresh.index)], fresh[old.columns]]).sort_index()
    merged = merged.fillna(old) if not _restates_all(old, fresh) else merged
    merged.attrs = _joined_attrs(old, new, fresh.index)
    study = refits.Change(merged).applied(study, start=study.start)
    return study if tidy else with_backfill(study, source)


def _restates_all(old: pd.DataFrame, new: pd.DataFrame) -> bool:
    """In a whole new table an empty cell withdraws a value. In a part of one it says nothing."""
    return bool(old.index.isin(new.index).all())


def _joined_attrs(old: pd.DataFrame, new: pd.DataFrame, restated: pd.Index) -> dict[str, Any]:
    attrs = dict(new.attrs)
    if not old.index.isin(restated).all():
        if old.attrs.get("censored"):
            raise EpibayesError("Data with censored values are updated whole. Give all their rows.")
        uneven = old.attrs.get("epibayes", {}).get("uneven", False)
        attrs["epibayes"] = attrs["epibayes"] | {"uneven": uneven}
    return attrs


def score_forecasts(
    forecasts: Source,
    data: Source,
    *,
    baseline: Source | None = None,
    per: str | Sequence[str] | None = "horizon",
    **options: Any,
) -> pd.DataFrame:
    """Score forecasts in the hubverse's format against what came.

    Parameters
    ----------
    forecasts
        A table or a file of quantiles or samples.
    data
        The values that came: a file or a DataFrame.
    baseline
        The forecasts that skill is relative to. By default the last value that was known on each
        reference date is carried forward.
    per
        What to average over separately: "horizon", "location", "reference_date", or several. With
        None, each forecast has a row of its own.
    **options
        Those of `read_table`. `by` names the data's column of locations, and `as_of` that of
        their versions. With several targets, `columns` gives each its column.

    Returns
    -------
    DataFrame
        The mean weighted interval score "wis"; its parts "dispersion", "overprediction" and
        "underprediction"; "wis_log", on log(1 + y); the coverage of the 50% and 95% intervals; and
        "relative" and "relative_log", the scores over the baseline's. Below 1 beats the baseline.
    """
    ours = hubs.read_hub(forecasts)
    theirs = None if baseline is None else hubs.read_hub(baseline)
    scored = hub_scores.score_each(ours, Versions.of(read_versions(data, **options)), theirs)
    return scored if per is None else hub_scores.summarize(scored, per)
