"""The functions as their sources print them, in plain NumPy."""

import itertools

import numpy as np
from numpy import cos, exp, pi, sin, sqrt


def wall(x, a):
    return np.sum(100 * np.maximum(np.abs(x) - a, 0) ** 4)


def penalized1(x):
    y = 1 + (x + 1) / 4
    middle = np.sum((y[:-1] - 1) ** 2 * (1 + 10 * sin(pi * y[1:]) ** 2))
    return pi / len(x) * (10 * sin(pi * y[0]) ** 2 + middle + (y[-1] - 1) ** 2) + wall(x, 10)


def penalized2(x):
    middle = np.sum((x[:-1] - 1) ** 2 * (1 + sin(3 * pi * x[1:]) ** 2))
    last = (x[-1] - 1) ** 2 * (1 + sin(2 * pi * x[-1]) ** 2)
    return 0.1 * (sin(3 * pi * x[0]) ** 2 + middle + last) + wall(x, 5)


def whitley(x):
    y = 100 * (x[None, :] - x[:, None] ** 2) ** 2 + (1 - x[:, None]) ** 2
    return np.sum(y**2 / 4000 - cos(y) + 1)


def rastrigin(x):
    return 10 * len(x) + np.sum(x**2 - 10 * cos(2 * pi * x))


def rastrigin_asymmetric(x):
    bent = np.abs(x) ** (1 + 0.2 * np.linspace(0, 1, len(x)) * sqrt(np.abs(x)))
    return rastrigin(np.where(x > 0, bent, x))


def foxholes(x):
    holes = itertools.product([-32, -16, 0, 16, 32], repeat=2)
    depths = (1 / (j + (x[0] - a) ** 6 + (x[1] - b) ** 6) for j, (b, a) in enumerate(holes, 1))
    return 1 / (0.002 + sum(depths))


def negative_bump(x):
    if violation := max(0.75 - np.prod(x), 0) + max(np.sum(x) - 7.5 * len(x), 0):
        return violation
    top = abs(np.sum(cos(x) ** 4) - 2 * np.prod(cos(x) ** 2))
    return -top / sqrt(np.sum(np.arange(1, len(x) + 1) * x**2))


def linear_system(x):
    rows = "5452954231 9711722669 3186974216 8373753995 9516342339 1231766333 1578147848 9386347181"
    A = np.array([list(map(int, row)) for row in f"{rows} 8285387275 2122987441".split()])
    return np.abs(A @ (x - 1)).sum()


def chebyshev(c):
    P, T = np.polynomial.Polynomial(c), np.polynomial.Chebyshev.basis(8)(1.2)
    inside, ends = P(np.linspace(-1, 1, 61)), P(np.array([-1.2, 1.2]))
    return np.sum((1 - inside[np.abs(inside) > 1]) ** 2) + np.sum((ends[ends < T] - T) ** 2)


def fm_sound(x):
    def wave(a1, w1, a2, w2, a3, w3):
        s = 2 * pi * np.arange(101) / 100
        return a1 * sin(w1 * s + a2 * sin(w2 * s + a3 * sin(w3 * s)))

    return np.sum((wave(*x) - wave(1, 5, -1.5, 4.8, 2, 4.9)) ** 2)


def radar(x):
    n = len(x)
    odd = [
        sum(cos(x[abs(2 * i - j - 1) : j].sum()) for j in range(i, n + 1)) for i in range(1, n + 1)
    ]
    even = [
        0.5 + sum(cos(x[abs(2 * i - j) : j].sum()) for j in range(i + 1, n + 1))
        for i in range(1, n)
    ]
    return np.abs(odd + even).max()


def lennard_jones(x):
    r = np.array([np.linalg.norm(a - b) for a, b in itertools.combinations(x.reshape(-1, 3), 2)])
    return np.sum(r**-12 - 2 * r**-6)


FORMULAS = {
    "sphere": lambda x: np.sum(x**2),
    "rosenbrock": lambda x: np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2),
    "ackley": lambda x: (
        20 + np.e - 20 * exp(-0.2 * sqrt(np.mean(x**2))) - exp(np.mean(cos(2 * pi * x)))
    ),
    "griewank": lambda x: np.sum(x**2) / 4000 - np.prod(cos(x / sqrt(1 + np.arange(len(x))))) + 1,
    "schwefel": lambda x: 418.9829 * len(x) - np.sum(x * sin(sqrt(np.abs(x)))),
    "salomon": lambda x: 1 - cos(2 * pi * np.linalg.norm(x)) + 0.1 * np.linalg.norm(x),
    "schwefel12": lambda x: np.sum(np.cumsum(x) ** 2),
    "step": lambda x: 6 * len(x) + np.sum(np.floor(x)),
    "bump": negative_bump,
} | {
    formula.__name__: formula
    for formula in (
        *(rastrigin, rastrigin_asymmetric, whitley, penalized1, penalized2, foxholes),
        *(linear_system, chebyshev, fm_sound, radar, lennard_jones),
    )
}
