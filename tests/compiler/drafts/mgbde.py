"""Modified Gaussian bare-bones DE: Wang, Rahnamayan, Sun and Omran (2013)."""

import numpy as np

from defarm import kit


@kit.compiled_algorithm(population=100)
def mgbde(run, x, F=0.5):
    N, D = x.shape
    f = kit.evaluate(run, x)
    kit.end_generation(run, x, f)
    is_gaussian = np.random.choice([True, False], N)
    CR = np.random.normal(loc=0.5, scale=0.1, size=N)
    while kit.running(run):
        best = np.tile(x[f.argmin()], (N, 1))
        r1, r2 = np.random.permutation(N), np.random.permutation(N)
        while any(r1[i] == r2[i] for i in range(N)):
            np.random.shuffle(r2)
        v = best + F * (x[r1] - x[r2])
        v[is_gaussian] = np.random.normal((best + x) / 2, np.abs(best - x))[is_gaussian]
        cross = np.random.random((N, D)) <= CR.reshape(-1, 1)
        cross |= np.arange(D) == np.random.randint(D, size=(N, 1))
        u = np.where(cross, v, x)
        fu = kit.evaluate(run, u)
        gains = np.maximum(f - fu, 0)
        if gains.any():
            kit.log(run, "good_CR", np.average(CR, weights=gains))
            kit.log(run, "step", np.abs(np.average(u - x, axis=0, weights=gains)).max())
        failed = fu > f
        CR[failed] = np.random.normal(0.5, 0.1, failed.sum())
        kit.select(x, f, u, fu)
        kit.end_generation(run, x, f)
