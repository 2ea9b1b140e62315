"""A writer that dies at each of its steps in turn."""

import itertools
import os
from pathlib import Path

from helpers import dataset


class Crash(BaseException):
    pass


def crashes(monkeypatch, action):
    """Runs the action once for each sync, rename and delete that it makes, dying just before."""
    for fatal in itertools.count():
        steps = itertools.count()

        def dying(real, fatal=fatal, steps=steps):
            def step(*arguments, **named):
                if next(steps) >= fatal:  # a dead process cleans nothing up either
                    raise Crash
                return real(*arguments, **named)

            return step

        with monkeypatch.context() as patch:
            for name in ("fsync", "replace", "unlink", "link"):
                patch.setattr(os, name, dying(getattr(os, name)))
            try:
                action(f"crash{fatal}")
            except Crash:
                pass
            else:
                assert fatal > 15
                return
        yield f"crash{fatal}"


def assert_readable(folder):
    if Path(folder, "trials/columns.parquet").exists():
        trials, traces = dataset(folder, "trials"), dataset(folder, "traces")
        assert (
            trials["trial_id"].is_unique and not traces.duplicated(["trial_id", "generation"]).any()
        )
        assert set(trials["trial_id"]) <= set(traces["trial_id"])
