"""The driver on real Ray, with many declared CPUs and trials that only wait.

Four nodes of `ray.cluster_utils` declare 32 CPUs each, and each CPU gets a real worker process.
The real driver runs the scalability study on them, in the groups of a large cluster. A task signs
its ticket, waits as long as its trials would take, and answers with real results of their size.

To stand for more cores, the waits are shortened: 128 workers that are 8 times quicker ask as much
of Ray and the driver as 1,024 do.
All of Ray shares this machine's cores, so a real cluster should do better. It needs 12 GB.
"""

import pickle
import shutil
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path
from statistics import mean

from timing import print_table, print_versions

from defarm.farm.interrupts import Interrupts
from defarm.farm.progress import ProgressDisplay
from defarm.farm.ray.session import environment, init_quietly, private_environment
from defarm.farm.scheduling.dispatch import LONG_GROUP_SECONDS, Dispatcher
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
NODES, CPUS = 4, 32
WORKERS = NODES * CPUS
SPEEDS = (1, 4, 8, 16, 32)
SIZES = (1, *range(10, 130, 10), 200)
WARM_UP, SECONDS = 8.0, 15.0


class Measured(Exception):
    """Ends a study that would go on for much longer."""


@contextmanager
def many_nodes():
    home = tempfile.mkdtemp(prefix="nodes-", dir="/tmp")
    patient = {"RAY_TMPDIR": home, "RAY_worker_register_timeout_seconds": "600"}
    with environment(private_environment(Path(home)) | patient):
        import ray
        from ray.cluster_utils import Cluster

        small = {"object_store_memory": 200_000_000, "include_log_monitor": False}
        head = {"num_cpus": 0, "include_dashboard": False}
        cluster = Cluster(initialize_head=True, head_node_args=head | small)
        try:
            init_quietly(address=cluster.address)
            for _ in range(NODES):
                cluster.add_node(num_cpus=CPUS, **small)
            yield ray
        finally:
            ray.shutdown()
            cluster.shutdown()
            shutil.rmtree(home, ignore_errors=True)


def waiting_task(ray):
    """Returns a task that does without defarm, so that many workers fit in the memory."""

    def wait(ticket, seconds, answer):
        from ray.experimental.internal_kv import _internal_kv_put

        _internal_kv_put(ticket.encode(), b"node", overwrite=False, namespace=b"defarm")
        time.sleep(seconds)
        return ray.get(answer[0]) if answer else None

    return ray.remote(max_retries=0)(wait)


def waiting_pool(ray, task, results, speed):
    from defarm.farm.ray.pool import RayPool

    cells, answers, expected = list(results), {}, {}
    for count in SIZES:  # a group of about n trials gets the rows of n evenly chosen ones
        chosen = [cells[(k * len(cells) // count + count) % len(cells)] for k in range(count)]
        chunk = encode([Trial(cell, 0) for cell in chosen], [results[cell] for cell in chosen])
        answers[count] = ray.put(pickle.dumps(chunk))

    class WaitingPool(RayPool):
        waited = 0.0

        def submit(self, group, order):
            pickle.dumps(order)  # as the real pool must
            expected[id(group)] = seconds = [results[trial.cell].seconds for trial in group]
            answer = [answers[min(SIZES, key=lambda size: abs(size - len(group)))]]
            self._tracker.submit(group, group[0].cell.needs, sum(seconds) / speed, answer)

        def collect(self, seconds, hear):
            for group, chunk in self._outcomes(seconds):
                self.waited += sum(expected[id(group)])
                yield group, Report(expected.pop(id(group)), pickle.loads(chunk), {}, "")

    pool = WaitingPool({}, None, is_shared=True)
    pool._tracker._function = lambda suffix: task
    return pool


def cores_fed(ray, task, plan, results, speed):
    """Returns the seconds of trials, and the tasks, that come back in a second of steady work."""
    pool, interrupts, marks = waiting_pool(ray, task, results, speed), Interrupts(), []
    warm_up, seconds = (
        WARM_UP + LONG_GROUP_SECONDS / speed,
        SECONDS + 3 * LONG_GROUP_SECONDS / speed,
    )

    def mark(_):
        marks.append((time.monotonic(), pool.waited))
        if marks[-1][0] > marks[0][0] + warm_up + seconds:
            raise Measured

    with tempfile.TemporaryDirectory() as folder, writing(Path(folder), print) as writer:
        writer.begin(Manifest("job", None, [".", "."], None, [], None, {}))
        progress = ProgressDisplay(count_trials(plan), 0)
        unfinished = UnfinishedTrials(Path(folder))
        try:
            with progress, Dispatcher(pool, writer, unfinished, interrupts, progress, mark) as it:
                it.run(plan)
        except Measured:
            ray.get(list(pool._tracker._awaited))  # cancelling them would end their workers
        pool.close()
    steady = [each for each in marks if each[0] > marks[0][0] + warm_up]
    (start, before), (end, after) = steady[0], steady[-1]
    return (after - before) / (end - start), len(steady) / (end - start)


def rows(ray, plan, results):
    task = waiting_task(ray)
    ray.get([task.remote(f"start/{k}", 10, []) for k in range(2 * WORKERS)])
    for speed in SPEEDS:
        fed, tasks = cores_fed(ray, task, plan, results, speed)
        yield [f"{WORKERS * speed:,}", tasks, fed, f"{fed / WORKERS / speed:.0%}"]


if __name__ == "__main__":
    print_versions("ray", "pyarrow")
    plan = plan_job(read_job(JOB), 5000).plan
    results = {cell: run_trial(Trial(cell, 0)) for cell in plan}
    trial = mean(result.seconds for result in results.values())
    header = [f"Cores, for a trial of {trial * 1e3:.0f} ms", "tasks a second", "cores fed", "busy"]
    with many_nodes() as ray:
        print_table(header, rows(ray, plan, results))
