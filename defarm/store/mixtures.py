"""Rows that cannot stand together, as in a folder whose files were copied from several."""

import json
import os
from collections.abc import Iterator

import pandas as pd

from defarm.errors import DefarmError
from defarm.store.inventory import difference
from defarm.trial.cell import CELL_KEY, describe_trial

# Two runs of one trial that agree in these are the same run.
OUTCOME = ["evaluations", "generations", "first_value", "best_value"]
COMPARED = ["trial_id", *CELL_KEY, "seed", "params", "settings", *OUTCOME]


def _normalised(text: str) -> str:
    values = json.loads(text)
    if "use" in values:
        values["use"] = os.path.normpath(values["use"])
    return json.dumps(values)


def conflicts(trials: pd.DataFrame) -> Iterator[str]:
    """Yields a message for each way in which these rows cannot belong to one study."""
    for column, keys in (("params", ["algorithm"]), ("settings", list(CELL_KEY))):
        distinct = trials[[*keys, column]].drop_duplicates()
        for _, rows in distinct[distinct.duplicated(keys, keep=False)].groupby(keys):
            first, *others = map(_normalised, rows[column])
            row = rows.iloc[0]
            where = f" on {row.function} at dimension {row.dimension}" if len(keys) > 1 else ""
            for other in others:
                if change := difference(first, other):
                    both = change.replace(" was ", " is both ", 1).replace(" and is now ", " and ")
                    yield f"{row.algorithm!r} has results{where} with different settings: {both}"
    doubled = trials[trials["trial_id"].duplicated(keep=False)]
    doubled = doubled.drop_duplicates(["trial_id", *OUTCOME])
    for row in doubled[doubled["trial_id"].duplicated()].to_dict("records"):
        yield f"{describe_trial(row)} is there twice, with different results"


def without_duplicates(trials: pd.DataFrame, place: object) -> pd.DataFrame:
    """Returns the trials without duplicates. Raises if the rows do not belong to one study."""
    if conflict := next(conflicts(trials), None):
        raise DefarmError(
            f"{place}: {conflict}. Was it merged by hand? `defarm drop` moves results aside, and "
            "`defarm merge` joins folders safely"
        )
    return trials if trials["trial_id"].is_unique else trials.drop_duplicates("trial_id")
