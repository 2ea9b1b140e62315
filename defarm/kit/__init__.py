"""The parts that differential evolution is made of, for algorithms that run at compiled speed.

The built-in DEs import nothing else. `defarm new variant` copies one, and docs/kit.md gives each
part with its formula.
"""

from defarm.core.types import Indices, Matrix, Vector
from defarm.core.view import Run
from defarm.kit.adaptation import (
    cauchy_F,
    improvements,
    lehmer_mean,
    log_parameters,
    normal_CR,
    weighted_mean,
)
from defarm.kit.definition import compiled_algorithm
from defarm.kit.draws import cauchy, integer, normal, partner, pbest, uniform
from defarm.kit.evaluation import end_generation, evaluate, log, running, stop
from defarm.kit.local_search import LocalSearch, refine_best
from defarm.kit.parameters import parameter
from defarm.kit.selection import (
    add_to_archive,
    best_of,
    keep_best,
    ranked,
    select,
    shrink,
    squared_distance,
)
from defarm.kit.solver import LocalSolver, descend
from defarm.kit.variation import Strategy, breed, crossover, make_trial, mutate, repair

__all__ = [
    "Indices",
    "LocalSearch",
    "LocalSolver",
    "Matrix",
    "Run",
    "Strategy",
    "Vector",
    "add_to_archive",
    "best_of",
    "breed",
    "cauchy",
    "cauchy_F",
    "compiled_algorithm",
    "crossover",
    "descend",
    "end_generation",
    "evaluate",
    "improvements",
    "integer",
    "keep_best",
    "lehmer_mean",
    "log",
    "log_parameters",
    "make_trial",
    "mutate",
    "normal",
    "normal_CR",
    "parameter",
    "partner",
    "pbest",
    "ranked",
    "refine_best",
    "repair",
    "running",
    "select",
    "shrink",
    "squared_distance",
    "stop",
    "uniform",
    "weighted_mean",
]
