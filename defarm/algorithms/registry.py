"""The built-in algorithms by name. It drives `defarm list`, validation and the contract tests."""

from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

from defarm.kit.definition import Algorithm

_NOT_DE = ("ea1", "ea2", "mgg", "g3", "rcma")


@dataclass(frozen=True)
class Entry:
    """An algorithm's file, with some of its parameters preset."""

    module: str
    summary: str
    preset: dict[str, Any] = field(default_factory=dict)

    @property
    def algorithm(self) -> Algorithm:
        return getattr(import_module(f"defarm.algorithms.{self.module}"), self.module)

    @property
    def is_de(self) -> bool:
        """Those are written on the kit alone, and can be copied."""
        return self.module not in _NOT_DE


_FIR, _AHC, _XHC = ({"local_search": name} for name in ("fir", "ahc", "xhc"))

ALGORITHMS = {
    "de": Entry("de", "Classic DE"),
    "defirde": Entry("de", "DE, refining its best by DE trials", _FIR | {"ls_crossover": "de"}),
    "defirspx": Entry("de", "DE, refining its best by SPX", _FIR),
    "deahcspx": Entry("de", "DE with adaptive hill climbing by SPX", _AHC),
    "dexhcspx": Entry("de", "DE with crossover hill climbing by SPX", _XHC),
    "gende": Entry("gende", "DE with a parent pool and (mu + lambda) survival"),
    "delg": Entry("delg", "DE with local and global neighbourhoods"),
    "jde": Entry("jde", "DE with self-adapting F and CR"),
    "desp": Entry("jde", "Another name for jde"),
    "despahcspx": Entry("jde", "jDE with adaptive hill climbing by SPX", _AHC),
    "mde": Entry("mde", "Memetic DE: a local solver from every trial"),
    "g-mde": Entry("mde", "Greedy MDE", {"greedy": True}),
    "d-mde": Entry("mde", "Distance MDE", {"greedy": True, "selection": "nearest"}),
    "ea1": Entry("ea1", "An EA with tournaments and an elite"),
    "ea2": Entry("ea2", "The same EA with genDE's selection"),
    "mgg-undx": Entry("mgg", "Minimal generation gap, UNDX", {"crossover": "undx", "parents": 6}),
    "mgg-spx": Entry("mgg", "Minimal generation gap, SPX"),
    "g3-pcx": Entry("g3", "Generalised generation gap, PCX"),
    "g3-spx": Entry("g3", "Generalised generation gap, SPX", {"crossover": "spx"}),
    "rcma-xhc": Entry("rcma", "Memetic algorithm with crossover hill climbing"),
    "jade": Entry("jade", "Adaptive DE with an archive"),
    "shade": Entry("shade", "Success-history adaptive DE"),
    "lshade": Entry("lshade", "SHADE with a shrinking population"),
    "jso": Entry("jso", "L-SHADE with schedules for F, CR and p"),
}
