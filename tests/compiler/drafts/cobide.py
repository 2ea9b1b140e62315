"""CoBiDE: Wang, Li, Huang and Li (2014). Covariance learning, and bimodal F and CR."""

import numpy as np

from defarm import kit


def bimodal(count, first, second):
    centres = np.where(np.random.random(count) < 0.5, first, second)
    return centres + 0.1 * np.random.standard_cauchy(size=count)


def draw_F(count):
    F = bimodal(count, 0.65, 1.0)
    while np.any(F <= 0):
        bad = F <= 0
        F[bad] = bimodal(bad.sum(), 0.65, 1.0)
    return np.minimum(F, 1.0)


@kit.compiled_algorithm(population=60)
def cobide(run, x, pb=0.4, ps=0.5):
    N, D = x.shape
    f = kit.evaluate(run, x)
    kit.end_generation(run, x, f)
    F, CR = draw_F(N), bimodal(N, 0.1, 0.95).clip(0, 1)
    while kit.running(run):
        keys = np.random.rand(N, N)
        np.fill_diagonal(keys, np.inf)
        r = np.argsort(keys, axis=1)[:, :3]
        v = x[r[:, 0]] + F[:, None] * (x[r[:, 1]] - x[r[:, 2]])
        mask = np.random.uniform(size=(N, D)) <= CR[:, np.newaxis]
        mask[range(N), np.random.randint(0, D, N)] = True
        if np.random.rand() < pb:
            top = x[f.argsort()[: int(ps * N)]]
            _, R = np.linalg.eigh(np.cov(top, rowvar=False))
            u = np.where(mask, v @ R, x @ R) @ R.T
        else:
            u = x.copy()
            u[mask] = v[mask]
        outside = (u < run.lower) | (u > run.upper)
        u[outside] = np.random.uniform(run.lower, run.upper, size=(N, D))[outside]
        fu = kit.evaluate(run, u)
        won = fu < f
        x = np.where(won[:, None], u, x)
        f = np.minimum(f, fu)
        lost = np.count_nonzero(~won)
        F[~won], CR[~won] = draw_F(lost), np.clip(bimodal(lost, 0.1, 0.95), 0, 1)
        kit.end_generation(run, x, f)
