"""An estimate of how many cores one driver can feed on the scalability study.

Seed 0 runs for real. Then the real driver runs the study at 200 seeds on a private Ray whose
workers answer at once with those results. It groups trials as it would for 1,000 cores, with 16
groups in flight. Its cost is its CPU time plus its waits for the disk. The other threads are Ray's,
and on a head with several cores they run beside the main one. `cluster.py` checks the estimate.
"""

import os
import pickle
import tempfile
import time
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

waits = []


def timed_fsync(descriptor, fsync=os.fsync):
    start = time.perf_counter() - time.thread_time()
    fsync(descriptor)
    waits.append(time.perf_counter() - time.thread_time() - start)


def replaying_pool(results):
    import ray

    from defarm.farm.ray.pool import RayPool

    stored = ray.put(results)

    def replay(ticket, _, payload, snapshots):
        trials, known = pickle.loads(payload)[0].trials, ray.get(stored)
        answers = [known[trial.cell.key] for trial in trials]
        return Report([answer.seconds for answer in answers], encode(trials, answers), {}, "")

    pool = RayPool({}, None, is_shared=False)
    pool._tracker._function = lambda suffix: ray.remote(max_retries=0)(replay)
    pool.slots, pool.window = lambda needs: 1000, lambda needs: 16
    return pool


if __name__ == "__main__":
    print_versions("ray", "pyarrow")
    plan = plan_job(read_job(Path(__file__).parent.parent / "jobs/scalability.toml"), 200).plan
    results = {cell.key: run_trial(Trial(cell, 0)) for cell in plan}
    os.fsync = timed_fsync
    with (
        tempfile.TemporaryDirectory() as folder,
        private_ray(2),
        writing(Path(folder), print) as writer,
    ):
        writer.begin(Manifest("job", None, [".", "."], None, [], None, {}))
        pool = replaying_pool(results)
        progress = ProgressDisplay(count_trials(plan), 0)
        dispatcher = Dispatcher(
            pool, writer, UnfinishedTrials(Path(folder)), Interrupts(), progress
        )
        clocks = {"the main thread": time.thread_time, "all threads": time.process_time}
        starts = {name: clock() for name, clock in clocks.items()}
        with progress, dispatcher:
            dispatcher.run(plan)
        costs = {name: clock() - starts[name] + sum(waits) for name, clock in clocks.items()}
        pool.close()
    trial = mean(result.seconds for result in results.values())
    rows = [
        [name, f"{cost / dispatcher.done * 1e3:.3f}", trial * dispatcher.done / cost]
        for name, cost in costs.items()
    ]
    print_table([f"For a trial of {trial * 1e3:.0f} ms", "the driver's ms", "cores fed"], rows)
