"""The figures that the five papers print. docs/reproduction.md describes the files."""

import csv
from pathlib import Path

from defarm.errors import DefarmError, choose

PAPERS = {
    "noman2005": "Noman and Iba, GECCO 2005",
    "noman2006": "Noman and Iba, GECCO 2006",
    "noman2008": "Noman and Iba, IEEE Transactions on Evolutionary Computation, 2008",
    "chakraborty2006": "Chakraborty, Das and Konar, CEC 2006",
    "cabassi2015": "Cabassi and Locatelli, GECCO 2015",
}


def figures_file(paper: str) -> Path:
    return Path(__file__).with_name(f"{paper}.csv")


def check_tables(written: str, tables: list[int]) -> str:
    """Returns the paper's name. Raises unless it has results in each of these tables."""
    paper = choose("paper", written, PAPERS)
    with figures_file(paper).open(encoding="utf-8", newline="") as file:
        known = sorted({int(row["table"]) for row in csv.DictReader(file)})
    if missing := [table for table in tables if table not in known]:
        raise DefarmError(f"{paper} has no results table {missing[0]}; it has {known}")
    return paper
