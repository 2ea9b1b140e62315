"""Own models for the pinned trials. Their arithmetic gives the same bits on every CPU."""

import defarm


def bowl(x):
    total = 0.0
    for place, coordinate in enumerate(x.tolist(), 1):
        total += place * (coordinate - 1) * (coordinate - 1)
    return total


def hill(x):
    return 3 - bowl(x)


def cliff(x):
    if x[0] > 2:
        raise ValueError("past the edge")
    return bowl(x)


@defarm.objective(batch=True)
def bowls(points):
    return [bowl(x) for x in points]


@defarm.objective(rng=True)
def shaken(x, rng):
    return bowl(x) + rng.random()


def below_a_plane(x):
    return x[0] + x[1] - 1


def on_a_plane(x):
    return x[1] - x[2] - 0.5


def simulated(x):
    return bowl(x), [below_a_plane(x), -x[2]]


def tank(wall, ribs, metal):
    return wall * {"steel": 80, "brass": 120}[metal] + 0.1 * ribs


def stress(wall, ribs):
    return 1 / (wall * (10 + ribs)) - 3
