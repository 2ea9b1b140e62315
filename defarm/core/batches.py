"""The Run, for an algorithm in Python: any number of points at a time."""

from defarm.core.jit import kernel
from defarm.core.run import end_generation, evaluate, repair, running
from defarm.core.types import Matrix, Run, Vector


@kernel
def repair_all(run: Run, points: Matrix, parents: Matrix) -> None:
    for k in range(len(points)):
        repair(run, points[k], parents[k % len(parents)])


@kernel
def evaluate_traced(run: Run, points: Matrix, values: Vector, size: int) -> bool:
    """Writes a trace row at every `size` evaluations. Says whether all points were evaluated."""
    done = 0
    while done < len(points) and running(run):
        before = run.evaluations
        end = done + size - before % size
        evaluate(run, points[done:end], values[done:end])
        done += run.evaluations - before
        if run.evaluations % size == 0:
            end_generation(run, points[:0], values[:0])
    return done == len(points)


@kernel
def evaluations_of(run: Run) -> int:
    return run.evaluations
