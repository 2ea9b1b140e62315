"""Proximity-based DE: Epitropakis, Tasoulis, Pavlidis, Plagianakos and Vrahatis (2011)."""

import numpy as np

from defarm import kit


@kit.compiled_algorithm(population=40)
def prode(run, x, F=0.5, CR=0.9):
    N, D = x.shape
    f = kit.evaluate(run, x)
    kit.end_generation(run, x, f)
    while kit.running(run):
        distances = np.linalg.norm(x[:, None, :] - x[None, :, :], axis=-1) + 1e-300
        affinity = 1 - distances / distances.sum(axis=1, keepdims=True)
        affinity[np.eye(N, dtype=bool)] = 0
        p = affinity / np.sum(affinity, axis=1, keepdims=True)
        trials = []
        for i in range(N):
            r1, r2, r3 = np.random.choice(N, 3, replace=False, p=p[i])
            v = x[r1] + F * (x[r2] - x[r3])
            cross = np.zeros(D, dtype=bool)
            cross[np.random.rand(D) < CR] = True
            cross[np.random.randint(0, D)] = True
            trials.append(np.where(cross, v, x[i]))
        u = np.array(trials)
        fu = kit.evaluate(run, u)
        winners = np.where(fu <= f)[0]
        x[winners, :] = u[winners, :]
        f[winners] = fu[winners]
        centre = np.mean(x, axis=0, keepdims=True)
        kit.log(run, "radius", np.sqrt(((x - centre) ** 2).sum(axis=1)).max())
        kit.end_generation(run, x, f)
