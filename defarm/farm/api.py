"""`defarm.submit`, for scripts and notebooks."""

import os
from collections.abc import Sequence

from defarm.farm import submission
from defarm.farm.placement import Placement
from defarm.farm.preparation import JobLike, prepare
from defarm.farm.progress import say
from defarm.job.selection import Only
from defarm.store.results import Results


def submit(
    job: JobLike,
    out: str | os.PathLike[str] | None = None,
    *,
    seeds: int | Sequence[int] | None = None,
    only: Only = None,
    workers: int | None = None,
    address: str | None = None,
    in_process: bool = False,
    replace: bool = False,
) -> Results:
    """Runs what is missing of a job, as `defarm submit` does, and returns the results.

    job: the path of a job file, or a dict with its keys, where callables may stand for names.
    A Ray that the caller has started is used, and left running. A bad job raises DefarmError;
    failed trials raise nothing, and are in `.failures`.
    """
    prepared = prepare(job, out, seeds, only)
    tally = submission.submit(prepared, Placement(workers, address, in_process), replace)
    if tally.interrupted:
        raise KeyboardInterrupt("finished trials are saved; submit again to continue")
    if tally.failed:
        say(f"{tally.failed:,} trials failed; the causes are in the result's .failures")
    return Results(prepared.folder)
