"""Seeded changes to texts and to JSON values."""

import os

# Raise it for a long run.
REPEATS = int(os.environ.get("DEFARM_TEST_REPEATS", 1))
WORDS = [
    *"dim D min( max( round( log( sqrt( ) ( ** ^ // % * + - , . = [ ] { } # : / _ ~".split(),
    *"0 1 -1 7 0.5 1e3 1e308 1e-400 nan inf 9999999999999999999999 true 0x1 1j 1979-05-27".split(),
    *"seed seeds algorithm function dimension population sphere DE de a.py:f 0-1 é ²".split(),
    *"'\"\\\x00\u2028",
    *('"""', "\n", "[[problems]]", "[algorithms.X]", "9" * 5000, "[" + "1, " * 99 + "2]"),
]
VALUES = [
    *(
        None,
        True,
        0,
        -1,
        3,
        2**70,
        0.5,
        1e308,
        float("nan"),
        "",
        " ",
        "de",
        "a:b",
        "..",
        "\0",
        "é" * 300,
    ),
    *([], [[]], [None], [1, 2], ["de", 1], [[0, 1], 2], {}, {"a": 1}, {"use": []}, [{}]),
]


def noise(rng, most=8):
    return rng.choice(["", " "]).join(rng.choices(WORDS, k=rng.randint(1, most)))


def mutated(rng, text):
    for _ in range(rng.randint(1, 3)):
        start = rng.randrange(len(text))
        text = text[:start] + noise(rng, 2) * rng.randint(0, 1) + text[start + rng.randint(0, 6) :]
    return text


def with_another_value(rng, value):
    if isinstance(value, dict | list) and value and rng.random() < 0.85:
        changed = value.copy()
        key = rng.choice(list(value) if isinstance(value, dict) else range(len(value)))
        changed[key] = with_another_value(rng, value[key])
        if rng.random() < 0.05:
            del changed[key]
        return changed
    return rng.choice(VALUES)
