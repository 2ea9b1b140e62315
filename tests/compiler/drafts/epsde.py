"""EPSDE: Mallipeddi, Suganthan, Pan and Tasgetiren (2011). Pools of strategies and parameters."""

import numpy as np

from defarm import kit

F_POOL = [0.4, 0.5, 0.6, 0.7, 0.8, 0.9]
CR_POOL = np.arange(1, 10) / 10


def new_setting():
    return np.random.choice(3), np.random.choice(F_POOL), np.random.choice(CR_POOL)


@kit.compiled_algorithm(population=50)
def epsde(run, x):
    N, D = x.shape
    f = kit.evaluate(run, x)
    kit.end_generation(run, x, f)
    settings = [new_setting() for _ in range(N)]
    successful = []
    while kit.running(run):
        best = x[np.argmin(f)].copy()
        for i in range(N):
            strategy, F, CR = settings[i]
            others = [j for j in range(N) if j != i]
            a, b, c, d = x[np.random.choice(others, size=4, replace=False)]
            if strategy == 0:
                v = best + F * (a - b) + F * (c - d)
            elif strategy == 1:
                v = a + F * (b - c)
            else:
                v = x[i] + np.random.random() * (a - x[i]) + F * (b - c)
            cross = np.random.random(D) < CR
            cross[np.random.randint(D)] = True
            u = v if strategy == 2 else np.where(cross, v, x[i])
            value = kit.evaluate(run, u)
            if value <= f[i]:
                x[i], f[i] = u, value
                successful.append(settings[i])
            elif successful and np.random.rand() < 0.5:
                settings[i] = successful[np.random.randint(len(successful))]
            else:
                settings[i] = new_setting()
        successful = successful[-10 * N :]
        kit.log(run, "mean_F", np.mean([setting[1] for setting in settings]))
        kit.log(run, "spread", x.std(axis=0).mean())
        kit.end_generation(run, x, f)
