"""Which version of a user's own model imported runs belong to.

They have no source hash, as defarm did not run them and `--replace` must leave them alone. Instead
their `params` hold, under `MODELS`, the hash of the folder's own results at the time of the import.
The record for that hash is kept in study.json, since those results may be replaced.
"""

import json

from defarm.store.inventory import Stored
from defarm.store.staleness.submitted import Version
from defarm.trial.cell import code_name

MODELS = "models"


def problem_key(function: str, dimension: int) -> str:
    return f"{function}, D = {dimension}"


def model_name(group: Stored) -> str:
    return code_name(group.key[1], json.loads(group.settings).get("args"))


def imported_version(group: Stored) -> Version | None:
    """Returns None for a built-in function, and for an import from before versions were kept."""
    models = json.loads(group.params).get(MODELS) if group.is_imported else None
    digest = models.get(problem_key(*group.key[1:3])) if isinstance(models, dict) else None
    return (model_name(group), digest) if isinstance(digest, str) else None
