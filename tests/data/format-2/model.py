from pathlib import Path

LIMIT = float(Path(__file__).with_name("limit.txt").read_text())


def loss(x):
    if x[0] > LIMIT and x[1] < -0.5:
        raise ValueError("out of range")
    return x[0] * x[0] + x[1] * x[1]
