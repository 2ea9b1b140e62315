"""The built-in algorithms by name. It drives `defarm list`, validation and the contract tests."""

from dataclasses import dataclass, field
from typing import Any

from defarm.algorithms.families import (
    DE,
    DELG,
    EA1,
    EA2,
    G3,
    JADE,
    JDE,
    JSO,
    LSHADE,
    MDE,
    MGG,
    RCMA,
    SHADE,
    GenDE,
)
from defarm.kit.parameters import Parameters

USUAL_POPULATION = "min(max(5 * dim, 30), 100)"


@dataclass(frozen=True)
class Algorithm:
    """A family with some parameters preset. A job's population and bound rule win over these."""

    family: type[Parameters]
    summary: str
    preset: dict[str, Any] = field(default_factory=dict)
    population: int | str = USUAL_POPULATION
    repair: str = "reflect"


_FIR, _AHC, _XHC = ({"local_search": name} for name in ("fir", "ahc", "xhc"))

ALGORITHMS = {
    "de": Algorithm(DE, "Classic DE"),
    "defirde": Algorithm(DE, "DE, refining its best by DE trials", _FIR | {"ls_crossover": "de"}),
    "defirspx": Algorithm(DE, "DE, refining its best by SPX", _FIR),
    "deahcspx": Algorithm(DE, "DE with adaptive hill climbing by SPX", _AHC),
    "dexhcspx": Algorithm(DE, "DE with crossover hill climbing by SPX", _XHC),
    "gende": Algorithm(GenDE, "DE with a parent pool and (mu + lambda) survival"),
    "delg": Algorithm(DELG, "DE with local and global neighbourhoods"),
    "jde": Algorithm(JDE, "DE with self-adapting F and CR", population=100),
    "desp": Algorithm(JDE, "Another name for jde", population=100),
    "despahcspx": Algorithm(JDE, "jDE with adaptive hill climbing by SPX", _AHC, 100),
    "mde": Algorithm(MDE, "Memetic DE: a local solver from every trial"),
    "g-mde": Algorithm(MDE, "Greedy MDE", {"greedy": True}),
    "d-mde": Algorithm(MDE, "Distance MDE", {"greedy": True, "selection": "nearest"}),
    "ea1": Algorithm(EA1, "An EA with tournaments and an elite", population=100),
    "ea2": Algorithm(EA2, "The same EA with genDE's selection", population=100),
    "mgg-undx": Algorithm(
        MGG,
        "Minimal generation gap, UNDX",
        {"crossover": "undx", "parents": 6, "offspring": 4},
        300,
    ),
    "mgg-spx": Algorithm(
        MGG, "Minimal generation gap, SPX", {"crossover": "spx", "offspring": 4}, 300
    ),
    "g3-pcx": Algorithm(
        G3, "Generalised generation gap, PCX", {"crossover": "pcx", "offspring": 2}, 100
    ),
    "g3-spx": Algorithm(
        G3, "Generalised generation gap, SPX", {"crossover": "spx", "offspring": 2}, 100
    ),
    "rcma-xhc": Algorithm(RCMA, "Memetic algorithm with crossover hill climbing", population=60),
    "jade": Algorithm(JADE, "Adaptive DE with an archive", {"p": 0.05}, 100, "midpoint"),
    "shade": Algorithm(SHADE, "Success-history adaptive DE", {"p": 0.2, "H": 100}, 100, "midpoint"),
    "lshade": Algorithm(
        LSHADE,
        "SHADE with a shrinking population",
        {"p": 0.11, "H": 5, "archive_rate": 1.4},
        "18 * dim",
        "midpoint",
    ),
    "jso": Algorithm(
        JSO,
        "L-SHADE with schedules for F, CR and p",
        {"p": 0.25, "H": 5},
        "max(4, round(25 * log(dim) * sqrt(dim)))",
        "midpoint",
    ),
}
