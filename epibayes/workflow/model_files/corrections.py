"""Single values that a model file puts right, so that its source can stay as it was published."""

from __future__ import annotations

from collections.abc import Mapping

import pandas as pd

from epibayes.dynamics.clock import moment
from epibayes.errors import EpibayesError, nearest


def corrected(table: pd.DataFrame, corrections: Mapping[str, object]) -> pd.DataFrame:
    """The table with new values, given by column and then by date or time.

    One that lies outside the table's span is passed over, since options may have cut it off.
    """
    table = table.copy()
    for column, values in corrections.items():
        if column not in table:
            raise EpibayesError(f"The data have no column '{column}'. {nearest(column, table)}")
        if not isinstance(values, Mapping) or not all(
            type(v) in (int, float) for v in values.values()
        ):
            raise EpibayesError(
                f"The corrections of '{column}' are numbers by date, as in {{ 2020-03-01 = 76 }}. "
                'Put a time with a decimal point in quotes, as in { "2.5" = 76 }.'
            )
        table[column] = table[column].astype(float)
        for written, value in values.items():
            when = moment(written)
            dated = isinstance(table.index, pd.DatetimeIndex)
            if when in table.index:
                table.loc[when, column] = value
            elif dated != isinstance(when, pd.Timestamp) or table.index[0] < when < table.index[-1]:
                raise EpibayesError(f"The data have no row for {written}. Give a row's own date.")
    return table
