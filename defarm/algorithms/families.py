"""Each algorithm's parameters, and the call that hands them to its kernel."""

from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field

from defarm.algorithms import de, delg, ea, g3, gende, jade, jde, jso, mde, mgg, rcma, shade
from defarm.core.types import Matrix, Run
from defarm.kit.crossovers import CROSSOVER, Crossover, pbx
from defarm.kit.local_search import LocalSearch
from defarm.kit.mating import Mating, Preference
from defarm.kit.parameters import (
    Count,
    CrossoverName,
    Factor,
    Parameters,
    Positive,
    Probability,
    Width,
    WithCrossover,
    WithLocalSearch,
    WithParentPool,
    WithStrategy,
)
from defarm.kit.quasi_newton import quasi_newton
from defarm.kit.scipy_solver import scipy_solver
from defarm.kit.solver import SOLVER, Solver


class _Classic(WithLocalSearch, WithStrategy):
    def fewest_members(self) -> int:
        return max(WithStrategy.fewest_members(self), WithLocalSearch.fewest_members(self))


class DE(_Classic):
    updating: Literal["generational", "immediate"] = "generational"

    def optimise(self, run: Run, x: Matrix) -> None:
        immediate, search = self.updating == "immediate", self.compiled_search(len(x))
        de.de(run, x, self.compiled_strategy(), self.F, self.CR, immediate, search)


class JDE(_Classic):
    tau_F: Probability = 0.1
    tau_CR: Probability = 0.1

    def optimise(self, run: Run, x: Matrix) -> None:
        strategy, search = self.compiled_strategy(), self.compiled_search(len(x))
        jde.jde(run, x, strategy, self.F, self.CR, self.tau_F, self.tau_CR, search)


class GenDE(WithParentPool, _Classic):
    def fewest_members(self) -> int:
        return max(WithParentPool.fewest_members(self), _Classic.fewest_members(self))

    def optimise(self, run: Run, x: Matrix) -> None:
        strategy, search = self.compiled_strategy(), self.compiled_search(len(x))
        gende.gende(run, x, strategy, self.F, self.CR, *self.pool(len(x)), search)


class DELG(WithLocalSearch):
    radius: Positive | None = None
    w_min: Probability = 0.4
    w_max: Probability = 0.8
    F_min: Factor = 0.5
    F_max: Factor = 1.5
    CR: Probability = 0.9

    def fewest_members(self) -> int:
        return max(super().fewest_members(), 2 * (self.radius or 1) + 1)

    def optimise(self, run: Run, x: Matrix) -> None:
        radius = self.radius or max(1, len(x) // 20)  # a tenth of the population in all
        settings = delg.Settings(radius, self.w_min, self.w_max, self.F_min, self.F_max, self.CR)
        delg.delg(run, x, settings, self.compiled_search(len(x)))


class _EA(Parameters):
    p_c: Probability = 1.0
    p_m: Probability = 0.3
    sigma_m: Width = 0.01

    def variation(self) -> ea.Variation:
        return ea.Variation(self.p_c, self.p_m, self.sigma_m)


class EA1(_EA):
    elite: Count = 30

    def fewest_members(self) -> int:
        return max(2, self.elite + 1)

    def optimise(self, run: Run, x: Matrix) -> None:
        ea.ea1(run, x, self.variation(), self.elite)


class EA2(WithParentPool, _EA):
    def optimise(self, run: Run, x: Matrix) -> None:
        ea.ea2(run, x, self.variation(), *self.pool(len(x)))


class _SteadyState(WithCrossover):
    crossover: CrossoverName
    offspring: Annotated[Positive, Field(le=10_000)]

    def fewest_members(self) -> int:
        return self.parent_count(self.crossover)

    def in_effect(self) -> dict[str, Any]:
        return self.model_dump(exclude=self.unused_by(self.crossover))


class MGG(_SteadyState):
    def optimise(self, run: Run, x: Matrix) -> None:
        mgg.mgg(run, x, self.compiled_crossover(self.crossover), self.offspring)


class G3(_SteadyState):
    def optimise(self, run: Run, x: Matrix) -> None:
        g3.g3(run, x, self.compiled_crossover(self.crossover), self.offspring)


class RCMA(Parameters):
    alpha: Width = 1.0
    candidates: Positive = 25
    p_m: Probability = 0.125
    p_ls: Probability = 0.0625
    n_off: Positive = 3
    n_it: Positive = 3

    def fewest_members(self) -> int:
        return 2

    def optimise(self, run: Run, x: Matrix) -> None:
        crossover = Crossover(CROSSOVER.address(pbx), 2, alpha=self.alpha)
        mating = Mating(Preference.negative.value, self.candidates)
        xhc = LocalSearch(0, crossover, mating, self.n_off, self.n_it)
        rcma.rcma(run, x, xhc, self.p_m, self.p_ls)


class MDE(WithStrategy):
    uses_gradient: ClassVar[bool] = True

    CR: Probability = 1.0
    greedy: bool = False
    selection: Literal["parent", "nearest"] = "parent"
    stagnation: Positive = 100
    max_local_searches: Annotated[Count, Field(ge=1)] = 100_000
    solver: Literal[
        "quasi-newton", "L-BFGS-B", "TNC", "SLSQP", "Nelder-Mead", "Powell", "COBYLA"
    ] = "quasi-newton"
    solver_iterations: Positive = 1000
    solver_tolerance: Annotated[float, Field(gt=0, le=1)] = 1e-11

    def in_effect(self) -> dict[str, Any]:
        return self.model_dump(exclude={"strategy"} if self.greedy else None)

    def optimise(self, run: Run, x: Matrix) -> None:
        variant = (self.F, self.CR, self.greedy, self.selection == "nearest")
        limits = (self.stagnation, self.max_local_searches)
        settings = mde.Settings(self.compiled_strategy(), *variant, *limits)
        effort = (self.solver_iterations, self.solver_tolerance)
        if self.solver == "quasi-newton":
            mde.mde(run, x, settings, Solver(SOLVER.address(quasi_newton), *effort))
        else:
            with scipy_solver(self.solver, *effort) as solver:
                mde.mde(run, x, settings, solver)


class _Archived(WithLocalSearch):
    p: Annotated[float, Field(gt=0, le=1)]
    archive_rate: Annotated[float, Field(ge=0, le=10)] = 1.0


class JADE(_Archived):
    c: Probability = 0.1

    def optimise(self, run: Run, x: Matrix) -> None:
        jade.jade(run, x, self.p, self.c, self.archive_rate, self.compiled_search(len(x)))


class SHADE(_Archived):
    H: Positive

    def optimise(self, run: Run, x: Matrix) -> None:
        search = self.compiled_search(len(x))
        shade.shade(run, x, False, self.H, self.p, self.archive_rate, len(x), search)


class LSHADE(SHADE):
    final_population: Annotated[Count, Field(ge=4)] = 4

    def fewest_members(self) -> int:
        return max(super().fewest_members(), self.final_population)

    def optimise(self, run: Run, x: Matrix) -> None:
        search = self.compiled_search(len(x))
        shade.shade(run, x, True, self.H, self.p, self.archive_rate, self.final_population, search)


class JSO(LSHADE):
    def optimise(self, run: Run, x: Matrix) -> None:
        search = self.compiled_search(len(x))
        jso.jso(run, x, self.H, self.p, self.archive_rate, self.final_population, search)
