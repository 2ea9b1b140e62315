"""An estimate of how many cores one driver can feed on the scalability study.

Seed 0 runs for real. Then the real driver runs the study at 1,000 seeds on a private Ray whose
workers answer at once with those results. It groups trials as it would for 1,000 cores, with 16
groups in flight. Its cost is its CPU time plus its waits for the disk. The other threads are Ray's,
and on a head with several cores they run beside the main one. `cluster.py` checks the estimate.
"""

import os
import pickle
import tempfile
import time
from contextlib import closing, contextmanager
from pathlib import Path
from statistics import mean

from timing import print_table, print_versions

from defarm.farm.interrupts import Interrupts
from defarm.farm.progress import ProgressDisplay
from defarm.farm.ray.session import private_ray
from defarm.farm.scheduling.dispatch import Dispatcher
from defarm.farm.scheduling.unfinished import UnfinishedTrials
from defarm.farm.worker import Report
from defarm.job.planning import plan_job
from defarm.job.reading import read_job
from defarm.store.encoding import encode
from defarm.store.manifest import Manifest
from defarm.store.writer import writing
from defarm.trial.cell import Trial, count_trials
from defarm.trial.running import run_trial

JOB = Path(__file__).parent.parent / "jobs/scalability.toml"
waits = []


def timed_fsync(descriptor, fsync=os.fsync):
    start = time.perf_counter() - time.thread_time()
    fsync(descriptor)
    waits.append(time.perf_counter() - time.thread_time() - start)


def real_results(seeds):
    """Returns the study's plan, and each cell's result for seed 0."""
    plan = plan_job(read_job(JOB), seeds).plan
    return plan, {cell: run_trial(Trial(cell, 0)) for cell in plan}


@contextmanager
def dispatching(pool, plan):
    """Yields the real driver's loop, which stores its results in a temporary folder."""
    with tempfile.TemporaryDirectory() as folder, writing(Path(folder), print) as writer:
        writer.begin(Manifest("job", None, [".", "."], None, [], None, {}))
        unfinished = UnfinishedTrials(Path(folder))
        with (
            closing(unfinished._progress),
            ProgressDisplay(count_trials(plan), 0) as progress,
            Dispatcher(pool, writer, unfinished, Interrupts(), progress) as dispatcher,
        ):
            yield dispatcher


def replaying_pool(results):
    import ray

    from defarm.farm.ray.pool import RayPool

    stored = ray.put({cell.key: result for cell, result in results.items()})

    def replay(ticket, _, payload, snapshots):
        trials, known = pickle.loads(payload).order().trials, ray.get(stored)
        answers = [known[trial.cell.key] for trial in trials]
        return Report([answer.seconds for answer in answers], encode(trials, answers), {}, "")

    pool = RayPool({}, None, is_shared=False)
    pool._tracker._function = replay
    pool.slots, pool.window = lambda needs: 1000, lambda needs: 16
    return pool


if __name__ == "__main__":
    print_versions("ray", "pyarrow")
    # With fewer seeds, one full garbage collection is a fifth of the cost, if it happens to come.
    plan, results = real_results(seeds=1000)
    os.fsync = timed_fsync
    clocks = {"the main thread": time.thread_time, "all threads": time.process_time}
    with private_ray(2):
        pool = replaying_pool(results)
        starts = {name: clock() for name, clock in clocks.items()}
        with dispatching(pool, plan) as dispatcher:
            dispatcher.run(plan)
        costs = {name: clock() - starts[name] + sum(waits) for name, clock in clocks.items()}
        pool.close()
    trial = mean(result.seconds for result in results.values())
    rows = [
        [name, f"{cost / dispatcher.done * 1e3:.3f}", trial * dispatcher.done / cost]
        for name, cost in costs.items()
    ]
    print_table([f"For a trial of {trial * 1e3:.0f} ms", "the driver's ms", "cores fed"], rows)
