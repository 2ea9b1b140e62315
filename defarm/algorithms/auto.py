"""`auto`: a method and its population, chosen from what a job says about a problem.

It never looks at the function. benchmarks/per_call.py has the evidence for the rule.
"""

import math
from typing import NamedTuple

AUTO = "auto"
SUMMARY = "lq-cmaes or lshade-restarts, with a population to suit the budget"


class Choice(NamedTuple):
    method: str
    population: int


def choose_method(dimension: int, budget: int, is_plain: bool, evaluators: int) -> Choice:
    """A problem is plain if it has real variables only, and no constraints."""
    calls_per_variable = budget / dimension
    # lq-CMA-ES asks for one point at a time. L-SHADE overtakes it sooner with few variables.
    if is_plain and evaluators <= 2 and calls_per_variable <= min(150 * dimension, 3000):
        # Its model needs about D^2 calls to be whole. With few more, slopes serve better.
        method = "lq-cmaes" if calls_per_variable > dimension**2 / 3 else "lq-cmaes-descent"
        return Choice(method, 4 + math.floor(3 * math.log(dimension)))
    # The population of ARRDE (Muzakka and others), up to a limit.
    members_per_variable = 2 + 5.756 * max(0, math.log10(calls_per_variable) - 2) ** 1.609
    population = round(dimension * min(members_per_variable, 12))
    return Choice("lshade-restarts", max(population, min(evaluators, budget // 10), 6))
