"""Data that are revised: what was known on each date, and how the latest counts tend to change."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from epibayes.dynamics.clock import DAY, moment, plain, usual_interval
from epibayes.errors import EpibayesError

_HALF_LIFE = 12  # releases after which a revision counts half, since reporting practice changes
_SMALL = 20  # a count this large tells half as much of the share reported as a huge one
_SHRINKAGE = 4.0  # revisions of all regions together that each region is lent
_SETTLED = 0.003  # a release that changes a count by less ends the backfill
_MOST_ROWS = 60


@dataclass(frozen=True, eq=False)
class Backfill:
    """The count so far over the final one, as a log-normal factor for each row, newest first."""

    mu: np.ndarray
    sigma: np.ndarray


@dataclass(frozen=True, eq=False)
class Versions:
    """Values by group, date and series, each with the date `as_of` which it was known.

    `rows` has the columns group, date, as_of, series and value. A value stands until a later row
    restates it. Where the data have no versions, each value is known from its own date.
    """

    rows: pd.DataFrame

    @classmethod
    def of(cls, frame: pd.DataFrame) -> Self:
        """From a long table, which may lack the columns group and as_of."""
        rows = frame.rename(columns={"time": "date"})
        absent = {"group": "", "as_of": rows["date"]}
        rows = rows.assign(**{key: value for key, value in absent.items() if key not in rows})
        rows = rows[["group", "date", "as_of", "series", "value"]].astype({"group": str})
        rows.attrs = {}
        return cls(rows.sort_values("as_of", kind="stable", ignore_index=True))

    @property
    def groups(self) -> list[str]:
        """The regions, in order."""
        return sorted(self.rows["group"].unique())

    @functools.cached_property
    def releases(self) -> pd.Index:
        """The dates on which anything was published."""
        return pd.Index(self.rows["as_of"].unique())

    def checked(self, date: object) -> pd.Timestamp | float:
        """A date or a plain time, whichever the data have."""
        when = moment(date)
        if isinstance(when, pd.Timestamp) != isinstance(self.releases, pd.DatetimeIndex):
            raise EpibayesError(
                f"{plain(when)} does not fit the data's times. Write it like "
                f"{plain(self.releases[-1])}."
            )
        return when

    def known_on(self, date: object) -> Self:
        """Only what had been published by `date`."""
        when = self.checked(date)
        if when < self.releases[0]:
            raise EpibayesError(
                f"Nothing was known on {plain(when)}. Give a date from "
                f"{plain(self.releases[0])} on."
            )
        return type(self)(self.rows[self.rows["as_of"] <= when])

    def since(self, date: object) -> Self:
        """Only the values dated `date` or later."""
        return type(self)(self.rows[self.rows["date"] >= self.checked(date)])

    @functools.cached_property
    def latest(self) -> pd.DataFrame:
        """The newest version of each value: a column for each series, by group and date."""
        newest = self.rows.drop_duplicates(["group", "date", "series"], keep="last")
        table = newest.pivot(index=["group", "date"], columns="series", values="value")
        return table.rename_axis(columns=None).astype(float)

    @functools.cached_property
    def dates(self) -> pd.Index:
        """The rows of all groups together, up to the last that has a value."""
        dates = self.latest.index.unique("date").sort_values()
        filled = self.latest.dropna(how="all").index.get_level_values("date")
        dates = dates[dates <= filled.max()] if len(filled) else dates
        return dates.rename("date" if isinstance(dates, pd.DatetimeIndex) else "time")

    def last_date(self, series: Sequence[str]) -> pd.Timestamp | float:
        """The last on which any group has a value of these series."""
        filled = self.latest.reindex(columns=series).dropna(how="all").index
        return moment(filled.get_level_values("date").max() if len(filled) else self.dates[-1])

    def table(self, group: str = "") -> pd.DataFrame:
        """One group's newest values. Empty rows carry it to the last date of any group."""
        own = self.latest.loc[group]
        later = self.dates[self.dates > own.index[-1]]
        rows = own.index[own.index <= self.dates[-1]].append(later)
        return own.reindex(rows.rename(self.dates.name))

    def backfill(self, series: str) -> dict[str, Backfill]:
        """For each group, how complete the last rows are; empty if nothing was ever revised.

        This is the chain ladder: a count grows by a factor from each release to the next, which
        depends on its age. Each group's factors are shrunk towards those of all groups.
        """
        rows = self.dates
        if len(self.releases) < 2 or len(rows) < 2:
            return {}
        ladder = _Ladder(self, series)
        ages = _days(self.releases[-1] - rows[::-1][:_MOST_ROWS])
        steps = [ladder.remaining(age) for age in ages]
        count = max((i + 1 for i, links in enumerate(steps) if links), default=0)
        if not count:
            return {}
        zero = np.zeros((2, len(self.groups)))
        growth, variance = np.stack([sum(links, zero) for links in steps[:count]], axis=-1)
        sigma = np.sqrt(variance + _SETTLED**2)
        return {g: Backfill(-growth[i], sigma[i]) for i, g in enumerate(self.groups)}


def _days(spans: Sequence[object] | pd.Index) -> np.ndarray:
    index = pd.Index(spans)
    return np.asarray(index / DAY if isinstance(index, pd.TimedeltaIndex) else index, dtype=float)


class _Ladder:
    """The revisions of one series between releases that are the usual time apart."""

    def __init__(self, versions: Versions, series: str) -> None:
        rows, releases, dates = versions.rows, versions.releases, versions.dates
        self.gap, row = _days([usual_interval(releases), usual_interval(dates)])
        self.width = min(self.gap, row)
        rows = rows[(rows["series"] == series) & rows["date"].isin(dates)]
        group = pd.Index(versions.groups).get_indexer(rows["group"])
        self._groups, date = len(versions.groups), dates.get_indexer(rows["date"])
        self._times = _days(releases - dates[0]), _days(dates - dates[0])
        # A sorted key of (group, date, release) finds any value as it stood by one search.
        self._shape = (self._groups, len(dates), len(releases))
        keys = np.ravel_multi_index((group, date, releases.get_indexer(rows["as_of"])), self._shape)
        order = np.argsort(keys, kind="stable")
        self._keys = np.append(-1, keys[order])
        self._values = np.append(np.nan, rows["value"].to_numpy(float)[order])
        self._links: dict[int, np.ndarray | None] = {}

    def _stood(self, date: np.ndarray, release: np.ndarray) -> np.ndarray:
        """(group, pair): the value of each date at each release."""
        wanted = np.ravel_multi_index((np.c_[: self._groups], date, release), self._shape)
        found = np.searchsorted(self._keys, wanted, side="right") - 1
        return np.where(self._keys[found] >= wanted - release, self._values[found], np.nan)

    def remaining(self, age: float) -> list[np.ndarray]:
        """The links that lie ahead of a count of this age, until one of them changes little."""
        links: list[np.ndarray] = []
        while True:
            key = round((age + len(links) * self.gap) / self.width)
            if key not in self._links:
                self._links[key] = self._link(key * self.width)
            link = self._links[key]
            if link is None:
                return links
            links.append(link)

    def _link(self, age: float) -> np.ndarray | None:
        """(2, group): the log of the factor that the next release brings, and its variance."""
        releases, dates = self._times
        regular = np.abs(np.diff(releases) - self.gap) < self.gap / 2
        aged = np.abs(releases[:-1, None] - dates - age) <= self.width / 2
        release, date = np.nonzero(regular[:, None] & aged)
        before, after = self._stood(date, release), self._stood(date, release + 1)
        usable = (before >= 0) & (after >= 0)
        before, after = np.where(usable, before, 0), np.where(usable, after, 0)
        recency = 0.5 ** ((len(releases) - 2 - release) / max(_HALF_LIFE, 28 / self.gap))
        weight = recency / (np.maximum(before, after) + _SMALL)
        old, new = (weight * before).sum(1), (weight * after).sum(1)
        if not (old.sum() > 0 and new.sum() > 0):
            return None
        common = old.sum() / new.sum()
        share = (old + _SHRINKAGE * common) / (new + _SHRINKAGE)
        if np.abs(np.log(share)).mean() < _SETTLED:
            return None
        # What binomial thinning explains is in the likelihood already.
        expected = share[:, None] * after
        thinning = expected * np.maximum(1 - share[:, None], 0)
        size = (np.maximum(before, expected) + expected) / 2
        excess = ((before - expected) ** 2 - thinning) / np.maximum(size, 1) ** 2
        weight = weight * after
        spread = (weight * excess).sum(1)
        pooled = max(spread.sum() / weight.sum(), 0)
        variance = np.maximum((spread + _SHRINKAGE * pooled) / (new + _SHRINKAGE), 0)
        return np.stack([-np.log(share), variance * (1 + 1 / (new + _SHRINKAGE))])
