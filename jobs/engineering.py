"""The cheapest tank that holds 10 cubic metres under pressure. The figures are made up."""

import csv
import math
import time
from pathlib import Path

with Path(__file__).with_name("engineering.csv").open(newline="") as file:
    METALS = {row["metal"]: row for row in csv.DictReader(file)}


def overstress(radius, thickness, ribs, metal, pressure):
    """Each function gets the variables and args that it names."""
    stress = pressure * radius / thickness / (1 + 0.1 * math.sqrt(ribs))
    return stress / float(METALS[metal]["strength"]) - 1


def cost(radius, thickness, ribs, metal):
    time.sleep(0.05)  # your solver goes here; it is called only at feasible points
    length = 10 / (math.pi * radius**2)
    area = 2 * math.pi * radius * (length + radius) + 0.4 * ribs * radius
    material = area * thickness * float(METALS[metal]["density"]) * float(METALS[metal]["price"])
    return material + 40 * length + 25 * ribs
