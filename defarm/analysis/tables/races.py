"""What `defarm tune` has found: its elites, its iterations, and whether that shows anything."""

import json

import pandas as pd
from scipy import special

from defarm.analysis.render.grid import ABSENT, Grid
from defarm.store.races import DEFAULT, Race, candidate_label
from defarm.words import counted

_ALPHA = 0.05
_METRICS = {
    "error": "the final error",
    "evaluations": "evaluations to the target",
    "area": "the area under the anytime curve",
}


def shown(value: object) -> str:
    return value if isinstance(value, str) else json.dumps(value)


def sign_test(race: Race) -> float:
    """Returns the two-sided p of the winner against the default."""
    duel = race.duel
    if not duel or duel.wins == duel.losses:
        return 1.0
    # The binomial distribution's lower tail. `scipy.stats` has it too, but is slow to import.
    tail = special.bdtr(min(duel.wins, duel.losses), duel.wins + duel.losses, 0.5)
    return min(1.0, 2 * float(tail))


def has_improved(race: Race) -> bool:
    return bool(race.duel and race.duel.wins > race.duel.losses and sign_test(race) < _ALPHA)


def verdict(name: str, race: Race) -> str:
    if not race.is_finished:
        return f"The tuning of {name} has not finished; `defarm tune` continues it."
    duel = race.duel
    if not duel:
        return f"Tuning has shown nothing for {name}: its defaults won the race."
    facts = (
        f"On {duel.wins + duel.ties + duel.losses} new instances, "
        f"{candidate_label(name, race.elites[0])} beat the default on {duel.wins} and lost on "
        f"{duel.losses} (sign test, p = {sign_test(race):.2g})."
    )
    return facts if has_improved(race) else f"Tuning has shown nothing for {name}. {facts}"


def elites_frame(races: dict[str, Race]) -> pd.DataFrame:
    rows = [
        {
            "algorithm": name,
            "candidate": candidate_label(name, number),
            "mean_rank": rank,
            "parameters": race.values[number],
            "has_improved": has_improved(race),
        }
        for name, race in races.items()
        for number, rank in zip(race.elites, race.iterations[-1].mean_ranks, strict=True)
    ]
    return pd.DataFrame(rows)


def elites_grid(name: str, race: Race) -> Grid:
    last = race.iterations[-1]
    rows = []
    ranks = {n: f"{rank:.2f}" for n, rank in zip(race.elites, last.mean_ranks, strict=True)}
    for number in dict.fromkeys([*race.elites, DEFAULT]):
        label = candidate_label(name, number) + (" (default)" if number == DEFAULT else "")
        values = race.values[number]
        cells = [shown(values[key]) if key in values else ABSENT for key in race.parameters]
        rows.append([label, *cells, ranks.get(number, ABSENT)])
    caption = (
        f"The elites of {name} for {_METRICS[race.metric]}, best first, after "
        f"{counted(race.runs, 'run')} of {counted(len(race.values), 'candidate')}. Ranks are among "
        f"the elites, on the {counted(last.lasted[0], 'instance')} that chose them."
    )
    return Grid(
        caption=caption, header=["candidate", *race.parameters, "mean rank"], rows=rows, labels=1
    )


def iterations_grid(name: str, race: Race) -> Grid:
    rows = [
        [
            str(number),
            candidate_label(name, each.candidates[0]),
            str(len(each.candidates)),
            str(each.lasted[0]),
            str(each.elites),
        ]
        for number, each in enumerate(race.iterations, 1)
    ]
    header = ["iteration", "best", "candidates", "instances", "elites"]
    caption = "An instance is a problem with a seed, which all candidates share."
    return Grid(caption=caption, header=header, rows=rows, labels=2)
