"""Opposition-based DE: Rahnamayan, Tizhoosh and Salama (2008)."""

import numpy as np

from defarm import kit


def fittest(points, values, count):
    chosen = np.argsort(values)[:count]
    return points[chosen], values[chosen]


@kit.compiled_algorithm(population=100)
def ode(run, x, F=0.5, CR=0.9, jumping_rate=0.3):
    N, D = x.shape
    both = np.vstack([x, run.lower + run.upper - x])
    x, f = fittest(both, kit.evaluate(run, both), N)
    kit.end_generation(run, x, f)
    while kit.running(run):
        r = np.array(
            [np.random.choice(np.delete(np.arange(N), i), 3, replace=False) for i in range(N)]
        )
        r1, r2, r3 = r.T
        v = x[r1] + F * (x[r2] - x[r3])
        mask = np.random.rand(N, D) < CR
        mask[np.arange(N), np.random.randint(D, size=N)] = True
        u = np.clip(np.where(mask, v, x), run.lower, run.upper)
        fu = kit.evaluate(run, u)
        better = fu <= f
        x[better], f[better] = u[better], fu[better]
        if np.random.rand() < jumping_rate:
            opposite = x.min(axis=0) + x.max(axis=0) - x
            values = np.concatenate([f, kit.evaluate(run, opposite)])
            x, f = fittest(np.concatenate([x, opposite], axis=0), values, N)
        kit.end_generation(run, x, f)
