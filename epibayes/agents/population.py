"""Agents, and the households, schools, workplaces and communities that they share."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from epibayes.agents import state as code
from epibayes.agents import synthesis
from epibayes.agents.checks import whole
from epibayes.errors import EpibayesError, nearest

_COLUMNS = ("age", "household", "school", "workplace", "community", "vaccination")
_MOST_STRATA = 2**16


class Population:
    """A fixed set of agents. Make one with `synthesize` or `from_table`.

    Runs only read it, so threads can share one. `age_groups` and `vaccination_levels` hold the
    labels that the parameters `contact_scale_LABEL` and `vaccine_efficacy_LABEL` refer to.

    Parameters
    ----------
    codes
        By attribute, a whole number from 0 for each agent. No school or workplace is -1.
    age_groups, vaccination_levels
        The labels of those codes.
    """

    def __init__(
        self,
        codes: Mapping[str, np.ndarray],
        age_groups: Sequence[str],
        vaccination_levels: Sequence[str],
    ) -> None:
        """Number the groups for the kernel. Codes count from 0, and -1 is no school or work."""
        self.age_groups = tuple(age_groups)
        self.vaccination_levels = tuple(vaccination_levels)
        if len(age_groups) * len(vaccination_levels) >= _MOST_STRATA:
            raise EpibayesError(
                f"{len(age_groups):,} ages and {len(vaccination_levels):,} vaccination levels "
                "are too many to tell apart. Put them into bands."
            )
        layers = ("community", "school", "workplace", "household")
        self._groups = {layer: int(codes[layer].max()) + 1 for layer in layers}
        starts = np.cumsum([1, *self._groups.values()]).tolist()
        self._first = dict(zip(layers, starts, strict=False))

        def numbered(layer: str) -> np.ndarray:
            return np.where(codes[layer] < 0, 0, codes[layer] + self._first[layer]).astype("u4")

        home, community = numbered("household"), numbered("community")
        venue = numbered("school") + numbered("workplace")
        members = np.zeros(starts[-1], np.int32)
        for group in (home, venue, community):
            members += np.bincount(group, minlength=len(members))
        kinds = [code.NO_GROUP, code.COMMUNITY, code.SCHOOL, code.WORKPLACE, code.HOUSEHOLD]
        kind = np.repeat(np.array(kinds, np.uint16), [1, *self._groups.values()])
        homes = slice(self._first["household"], None)
        self._home_sizes = np.flatnonzero(np.bincount(members[homes])).tolist()
        kind[homes] += np.searchsorted(self._home_sizes, members[homes]).astype(np.uint16)
        stratum = (codes["age"] * len(vaccination_levels) + codes["vaccination"]).astype(np.uint16)
        self._network = code.Network(
            home, venue, community, stratum, kind, members, self._groups["community"]
        )

    @classmethod
    def synthesize(
        cls,
        size: int,
        *,
        seed: int,
        ages: Mapping[str, float] | None = None,
        household_size: synthesis.Sizes = 1,
        pupils: Sequence[str] | Mapping[str, float] = (),
        school_size: synthesis.Sizes | None = None,
        workers: Sequence[str] | Mapping[str, float] = (),
        workplace_size: synthesis.Sizes | None = None,
        communities: int | Sequence[float] = 1,
        vaccination: Mapping[str, Any] | None = None,
    ) -> Population:
        """Draw `size` agents from summary figures. With none, they form one well-mixed community.

        Parameters
        ----------
        ages
            Shares or counts by age group. Age is independent of household.
        household_size, school_size, workplace_size
            A mean size, or the share or count of groups at each size.
        pupils, workers
            The age groups that attend, or the share of each that does. Nobody does both.
            Schools and workplaces draw on all communities alike.
        communities
            How many equal ones, or their relative sizes. They are made of whole households.
        vaccination
            Shares by level, or for each age group such shares.
        size
            The number of agents.
        seed
            The same seed gives the same population.

        Returns
        -------
        Population
            The agents.
        """
        size = whole("size", size, 1, 2**29)
        # One generator for each attribute, so that changing one figure leaves the rest as it was.
        for_age, for_home, for_role, for_school, for_work, for_vaccine = np.random.default_rng(
            whole("seed", seed)
        ).spawn(6)
        age_shares = synthesis.shares("ages", {"all": 1} if ages is None else ages)
        age_groups = list(age_shares)
        age = synthesis.labels(size, list(age_shares.values()), for_age)
        household = synthesis.groups("household_size", size, household_size, for_home)

        studying = synthesis.attendance("pupils", pupils, age_groups)
        working = synthesis.attendance("workers", workers, age_groups)
        role = np.empty(size, np.uint16)
        for index, (study, work) in enumerate(zip(studying, working, strict=True)):
            if study + work > 1 + 1e-9:
                raise EpibayesError(
                    f"pupils and workers add up to {study + work:.0%} of the age group "
                    f"{age_groups[index]!r}. Give shares that add up to 1 at most."
                )
            here = age == index
            role[here] = synthesis.labels(
                int(here.sum()), [study, work, max(1 - study - work, 0)], for_role
            )
        for name, sizes, who, share in (
            ("school_size", school_size, "pupils", studying),
            ("workplace_size", workplace_size, "workers", working),
        ):
            if sizes is not None and not share.any():
                raise EpibayesError(f"{name} is given, but no {who}. Name their age groups.")
        vaccine, levels = synthesis.vaccination(
            {"none": 1} if vaccination is None else vaccination, age, age_groups, for_vaccine
        )
        codes = {
            "age": age,
            "household": household,
            "school": synthesis.venues("school_size", role == 0, school_size, for_school),
            "workplace": synthesis.venues("workplace_size", role == 1, workplace_size, for_work),
            "community": synthesis.communities(household, communities),
            "vaccination": vaccine,
        }
        return cls(codes, age_groups, levels)

    @classmethod
    def from_table(cls, table: pd.DataFrame | str | os.PathLike, **columns: str) -> Population:
        """Take one agent from each row of a DataFrame, or of a CSV, Parquet or Excel file.

        The columns are `age`, `household`, `school`, `workplace`, `community` and `vaccination`;
        name yours as in `household="hid"`. Values are labels of any type, and a group's label is
        unique across the table. Only `household` is required. An empty school or workplace means
        that the agent has none.

        Parameters
        ----------
        table
            The DataFrame or the file.
        **columns
            Your names for the columns.

        Returns
        -------
        Population
            The agents, in the table's order.
        """
        frame = table if isinstance(table, pd.DataFrame) else _read(table)
        for role, column in {"household": "household", **columns}.items():
            if role not in _COLUMNS:
                raise EpibayesError(f"Agents have no attribute {role!r}. {nearest(role, _COLUMNS)}")
            if column not in frame.columns:
                raise EpibayesError(
                    f"The table has no column {column!r}. Name the right one with {role}=COLUMN. "
                    + nearest(column, frame.columns)
                )
        if frame.empty:
            raise EpibayesError("The table has no rows. Give one row for each agent.")

        codes, labels = {}, {"age": ["all"], "vaccination": ["none"]}
        for role in _COLUMNS:
            column, optional = columns.get(role, role), role in ("school", "workplace")
            if column not in frame.columns or (role not in columns and role in columns.values()):
                _refuse_near_miss(role, [c for c in frame.columns if c not in columns.values()])
                codes[role] = np.full(len(frame), -1 if optional else 0)
                continue
            codes[role], found = pd.factorize(frame[column].mask(frame[column] == ""), sort=True)
            if not optional and codes[role].min() < 0:
                raise EpibayesError(
                    f"Column {column!r} is empty in row {codes[role].argmin() + 1}. "
                    f"Give every agent a value for {role}."
                )
            if role in labels:
                labels[role] = [f"{x:g}" if isinstance(x, float) else str(x) for x in found]
        _check_groups(codes)
        return cls(codes, labels["age"], labels["vaccination"])

    def to_frame(self) -> pd.DataFrame:
        """One row for each agent, as `from_table` takes it. Groups are numbered from 0.

        Returns
        -------
        DataFrame
            The agents' attributes and groups.
        """
        network = self._network
        age, level = np.divmod(network.stratum, len(self.vaccination_levels))
        columns = {"age": pd.Categorical.from_codes(age, self.age_groups)}
        for layer, group in (
            ("household", network.home),
            ("school", network.venue),
            ("workplace", network.venue),
            ("community", network.community),
        ):
            number = group.astype(np.int32) - self._first[layer]
            columns[layer] = pd.arrays.IntegerArray(
                number, (number < 0) | (number >= self._groups[layer])
            )
        columns["vaccination"] = pd.Categorical.from_codes(level, self.vaccination_levels)
        return pd.DataFrame(columns)

    def to_dict(self) -> dict[str, Any]:
        """Every agent as plain data, from which `from_dict` builds the same population.

        Returns
        -------
        dict
            It can be written as JSON.
        """
        frame = self.to_frame()
        labelled = ("age", "vaccination")
        codes = {k: v.cat.codes if k in labelled else v.fillna(-1) for k, v in frame.items()}
        return {
            "codes": {name: column.tolist() for name, column in codes.items()},
            "age_groups": list(self.age_groups),
            "vaccination_levels": list(self.vaccination_levels),
        }

    @classmethod
    def from_dict(cls, record: Mapping[str, Any]) -> Population:
        """The inverse of `to_dict`.

        Parameters
        ----------
        record
            What `to_dict` returned.

        Returns
        -------
        Population
            An equal one.
        """
        codes = {name: np.array(record["codes"][name], np.int64) for name in _COLUMNS}
        size, ages, levels = len(codes["age"]), record["age_groups"], record["vaccination_levels"]
        # The kernel does not check its indices.
        for name, column in codes.items():
            least = -1 if name in ("school", "workplace") else 0
            stop = {"age": len(ages), "vaccination": len(levels)}.get(name, 2 * size + 1000)
            if column.shape != (size,) or not size or column.min() < least or column.max() >= stop:
                raise EpibayesError(
                    f"The stored population is damaged in '{name}'. Restore it from a copy."
                )
        _check_groups(codes)
        return cls(codes, ages, levels)

    def _arrays(self) -> dict[str, Any]:
        """The population as a batch can share it, with nothing copied."""
        return vars(self) | {"_network": self._network._asdict()}

    @classmethod
    def _from_arrays(cls, arrays: Mapping[str, Any]) -> Population:
        population = object.__new__(cls)
        # An array that came over a network may be read-only, for which Numba would compile again.
        network: dict[str, Any] = {
            name: np.require(part, requirements="W") if isinstance(part, np.ndarray) else part
            for name, part in arrays["_network"].items()
        }
        vars(population).update(arrays, _network=code.Network(**network))
        return population

    def __len__(self) -> int:
        return len(self._network.home)

    def __repr__(self) -> str:
        lines = [f"Population of {len(self):,} agents"]
        for layer, count in self._groups.items():
            if count:
                sizes = self._network.members[self._first[layer] :][:count]
                lines.append(f"  {layer}: {count:,} of mean size {sizes.mean():,.2f}")
        lines.append(f"  age groups: {', '.join(self.age_groups)}")
        lines.append(f"  vaccination levels: {', '.join(self.vaccination_levels)}")
        return "\n".join(lines)


def _read(path: str | os.PathLike) -> pd.DataFrame:
    if not isinstance(path, str | os.PathLike) or not Path(path).is_file():
        raise EpibayesError(f"{path!r:.80} is neither a DataFrame nor a file. Give one of them.")
    suffix = Path(path).suffix.lower()
    try:
        if suffix == ".parquet":
            return pd.read_parquet(path)
        # As text, so that "01" and "1" stay two groups and "None" stays a vaccination level.
        missing = {"keep_default_na": False, "na_values": ["", "NA", "NaN"], "dtype": str}
        if suffix == ".xlsx":
            return pd.read_excel(path, **missing)
        header = str(pd.read_csv(path, sep="\0", nrows=0).columns[0])
        return pd.read_csv(path, sep=max(",;\t", key=header.count), **missing)
    except (ValueError, OSError) as error:
        raise EpibayesError(
            f"{path} cannot be read as a table ({error}). Load it yourself and pass the DataFrame."
        ) from error


def _refuse_near_miss(role: str, unused: Sequence[object]) -> None:
    """Stop where a column such as "School" or "school_id" would be passed over in silence."""
    for column in unused:
        if str(column).strip().casefold() in (role, f"{role}_id", f"{role}_group", f"{role}s"):
            raise EpibayesError(
                f"The table has a column {column!r} but none named {role!r}. "
                f"Pass {role}={column!r} to use it, or drop it."
            )


def _check_groups(codes: Mapping[str, np.ndarray]) -> None:
    both = (codes["school"] >= 0) & (codes["workplace"] >= 0)
    if both.any():
        raise EpibayesError(
            f"The agent in row {both.argmax() + 1} has both a school and a workplace. "
            "Leave one of them empty."
        )
    community_of = np.empty(codes["household"].max() + 1, np.int64)
    community_of[codes["household"]] = codes["community"]
    split = community_of[codes["household"]] != codes["community"]
    if split.any():
        raise EpibayesError(
            f"The household in row {split.argmax() + 1} lies in more than one community. "
            "Give households labels that are unique across the table."
        )
