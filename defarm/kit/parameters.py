"""What every algorithm's parameters have in common, and those of the parts that they share."""

from typing import Annotated, Any, ClassVar, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, field_validator

from defarm.core.types import Matrix, Run
from defarm.errors import DefarmError, choose
from defarm.kit import crossovers, local_search
from defarm.kit.crossovers import CROSSOVER, Crossover
from defarm.kit.local_search import LOCAL_SEARCH, LocalSearch
from defarm.kit.mating import Mating, Preference
from defarm.kit.operators import Mutation, Strategy


def whole(value: Any) -> Any:
    """Lets 3e5 stand for 300000."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


Count = Annotated[int, BeforeValidator(whole), Field(ge=0, le=10**6)]
Positive = Annotated[int, BeforeValidator(whole), Field(ge=1, le=10**6)]
Probability = Annotated[float, Field(ge=0, le=1)]
Factor = Annotated[float, Field(gt=0, le=2)]
Width = Annotated[float, Field(ge=0, le=100)]

# The smallest population for each: the member itself and its partners.
_MUTATIONS = {"rand/1": 4, "rand/2": 6, "best/1": 3, "best/2": 5, "current-to-best/1": 3}
STRATEGIES = [f"{mutation}/{crossover}" for mutation in _MUTATIONS for crossover in ("bin", "exp")]


class Parameters(BaseModel):
    """An algorithm with its parameters set."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, strict=True, allow_inf_nan=False, defer_build=True
    )
    uses_gradient: ClassVar[bool] = False

    def fewest_members(self) -> int:
        raise NotImplementedError

    def optimise(self, run: Run, x: Matrix) -> None:
        raise NotImplementedError

    def in_effect(self) -> dict[str, Any]:
        """The parameters that have a bearing on the run."""
        return self.model_dump()


class WithStrategy(Parameters):
    strategy: str = "rand/1/bin"
    F: Factor = 0.5
    CR: Probability = 0.9

    @field_validator("strategy")
    @classmethod
    def _spell_out(cls, name: str) -> str:
        name = name.strip().lower().removeprefix("de/").replace("target-to", "current-to")
        try:
            return choose("strategy", name + ("/bin" if name.count("/") == 1 else ""), STRATEGIES)
        except DefarmError as error:
            raise ValueError(error) from None

    def compiled_strategy(self) -> Strategy:
        mutation, _, crossover = self.strategy.rpartition("/")
        code = Mutation[mutation.replace("/", "_").replace("-", "_")]
        return Strategy(code.value, crossover == "exp")

    def fewest_members(self) -> int:
        return _MUTATIONS[self.strategy.rpartition("/")[0]]


CrossoverName = Literal["spx", "undx", "pcx", "blx", "pbx"]
_CROSSOVER_PARAMETERS = {
    "spx": {"parents", "expansion", "spx_exponent"},
    "undx": {"parents"},
    "pcx": {"parents"},
    "blx": {"alpha"},
    "pbx": {"alpha"},
    "de": set(),
}


class WithCrossover(Parameters):
    parents: Annotated[Count, Field(ge=2)] = 3
    expansion: Annotated[float, Field(gt=0, le=100)] = 1.0
    spx_exponent: Literal["uniform", "printed"] = "uniform"
    alpha: Width = 0.5

    def parent_count(self, kind: str) -> int:
        if kind == "undx" and self.parents < 3:
            raise DefarmError("UNDX needs at least 3 parents")
        return {"blx": 2, "pbx": 2, "de": 4}.get(kind, self.parents)

    def compiled_crossover(self, kind: str) -> Crossover:
        function = crossovers.rand_1_exp if kind == "de" else getattr(crossovers, kind)
        shape = (self.expansion, self.spx_exponent == "printed", self.alpha)
        rates = (getattr(self, "F", 0.5), getattr(self, "CR", 0.9))
        return Crossover(CROSSOVER.address(function), self.parent_count(kind), *shape, *rates)

    def unused_by(self, kind: str) -> set[str]:
        return set(WithCrossover.model_fields) - _CROSSOVER_PARAMETERS[kind]


_SEARCHES = {
    "fir": local_search.fittest_individual_refinement,
    "ahc": local_search.adaptive_hill_climbing,
    "xhc": local_search.crossover_hill_climbing,
}


class WithLocalSearch(WithCrossover):
    local_search: Literal["none", "fir", "ahc", "xhc"] = "none"
    ls_crossover: Literal[CrossoverName, "de"] = "spx"
    mating: Literal["random", "positive", "negative"] = "random"
    candidates: Positive = 5
    L: Positive | None = None
    n_off: Positive = 3
    n_it: Positive = 3

    def fewest_members(self) -> int:
        return 4 if self.local_search == "none" else max(4, self.parent_count(self.ls_crossover))

    def in_effect(self) -> dict[str, Any]:
        unused = self.unused_by(self.ls_crossover)
        unused |= {"candidates"} if self.mating == "random" else set()
        unused |= {"L"} if self.local_search != "fir" else set()
        unused |= {"n_off", "n_it"} if self.local_search != "xhc" else set()
        if self.local_search == "none":
            unused = set(WithLocalSearch.model_fields) - {"local_search"}
        return self.model_dump(exclude=unused)

    def compiled_search(self, population: int) -> LocalSearch:
        if self.local_search == "none":
            return LocalSearch()
        length = self.L or (25 if population <= 200 else 50)  # Noman and Iba (2005), section 4.2
        return LocalSearch(
            LOCAL_SEARCH.address(_SEARCHES[self.local_search]),
            self.compiled_crossover(self.ls_crossover),
            Mating(Preference[self.mating].value, self.candidates),
            length if self.local_search == "fir" else self.n_off,
            self.n_it,
        )


class WithParentPool(Parameters):
    P1: Count | None = None
    P2: Count | None = None

    def pool(self, population: int) -> tuple[int, int]:
        """Noman and Iba (2006), section 4.3: P1 = P/4 and P2 = P/2 - P1."""
        P1 = population // 4 if self.P1 is None else self.P1
        return P1, max(population // 2 - P1, 0) if self.P2 is None else self.P2

    def fewest_members(self) -> int:
        if self.P1 == self.P2 == 0:
            raise DefarmError("P1 and P2 cannot both be 0")
        if self.P1 is None and self.P2 is not None:
            return max(4, 4 * (self.P2 - 1) // 3 + 1)  # the least P with P - P/4 >= P2
        return max(4, (self.P1 or 0) + (self.P2 or 0))
