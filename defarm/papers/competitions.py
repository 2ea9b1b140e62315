"""Published final errors on the competitions' suites. They are their authors' work."""

import csv
import math
from functools import cache
from pathlib import Path
from typing import NamedTuple


class Entry(NamedTuple):
    authors: str
    source: str  # repositories are on GitHub
    use: str | None = None  # the built-in that implements it
    digits: int = 6  # significant digits that its figures can be trusted to
    suspect: tuple[str, ...] = ()  # functions

    @property
    def credit(self) -> str:
        return f"{self.authors}; {self.source}"


_COPIES = "the competition's files, as copied in Ravby/metaheuristic-convergence-analysis"
_OF_2026 = "the competition's files in SichenTao/CEC2026-BCSOP"

ENTRIES = {
    "SHADE": Entry("Tanabe and Fukunaga 2013", "table II of that article", "shade", 3),
    "CoDE": Entry(
        "Wang, Cai and Zhang 2011", "as run by Tanabe and Fukunaga 2013, table II", "code", 3
    ),
    "L-SHADE-1.0.0": Entry(
        "Tanabe and Fukunaga 2014", "table I of that article", "lshade-1.0.0", 2
    ),
    "EBOwithCMAR": Entry("Kumar, Misra and Singh 2017", _COPIES),
    "jSO": Entry("Brest, Maučec and Bošković 2017", _COPIES, "jso"),
    "LSHADE-cnEpSin": Entry(
        "Awad, Ali and Suganthan 2017",
        "means only, from JacintoCC/rNPBST; it evaluates outside the box",
        "lshade-cnepsin",
    ),
    "LSHADE-SPACMA": Entry("Mohamed, Hadi, Fattouh and Jambi 2017", _COPIES),
    "EA4eig": Entry("Bujok and Kolenovsky 2022", _COPIES),
    "NL-SHADE-LBC": Entry("Stanovov, Akhmedova and Semenkin 2022", _COPIES, "nl-shade-lbc"),
    "NL-SHADE-RSP-MID": Entry("Biedrzycki, Arabas and Warchulski 2022", _COPIES),
    "L-SRTDE": Entry(
        "Stanovov and Semenkin 2024",
        "their files in VladimirStanovov/L-SRTDE_CEC-2024",
        "lsrtde",
        suspect=("cec2017_f29", "cec2017_f30"),  # far below what any entry reaches inside the box
    ),
    "RDE-1.0.0": Entry(
        "Tao, Zhao, Wang and Gao 2024",
        "the competition's files in VladimirStanovov/CEC-2024-Results-BC-SOPs; it evaluates "
        "outside the box",
    ),
    "RDE-1.1.0": Entry("Tao, Zhao, Wang and Gao 2024", "their table in SichenTao/RDE", digits=5),
    "RDEx": Entry("Tao and others 2025", f"{_OF_2026}; it evaluates outside the box", "rdex"),
    "RDE26": Entry("Tao and others 2026", _OF_2026, "rde26"),
}


class Published(NamedTuple):
    budget: int
    runs: int
    mean: float
    sd: float  # NaN if there is none


@cache
def figures() -> dict[tuple[str, str, int], Published]:
    """Returns the published figures, by entry, function and dimension."""
    with Path(__file__).with_suffix(".csv").open(encoding="utf-8", newline="") as file:
        _, *rows = csv.reader(file)
    found = {}
    for entry, function, dimension, budget, runs, mean, sd in rows:
        spread = float(sd) if sd else math.nan
        figure = Published(int(budget), int(runs), float(mean), spread)
        found[entry, function, int(dimension)] = figure
    return found
