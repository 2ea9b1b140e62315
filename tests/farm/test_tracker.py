"""Answers on their way from a Ray task to the driver."""

import pickle

import numpy as np
import pytest

from defarm.farm.ray.session import private_ray
from defarm.farm.ray.tracker import Tracker
from defarm.trial.cell import Needs


@pytest.mark.slow
def test_an_answer_of_any_size_arrives_whole():
    def answer(ticket, size):
        return np.random.default_rng(size).bytes(size)

    framing = len(pickle.dumps(bytes(96_000))) - 96_000
    ends_of_pieces = [count * 96_000 - framing + more for count in (1, 7, 8) for more in (0, 1)]
    sizes, arrived = [0, 1, *ends_of_pieces, 5_000_000], {}
    with private_ray(1):
        tracker = Tracker("test", answer)
        for size in sizes:
            tracker.submit(size, Needs(), size)
        while len(arrived) < len(sizes):
            arrived.update(tracker.collect(1.0))
    assert arrived == {size: answer("", size) for size in sizes}
