"""How Ray is started and used, with stand-ins: the guards are checked by their settings."""

import json
import os
import socket
from pathlib import Path
from types import SimpleNamespace

import pytest
import ray
from helpers import ROOT, cells, command, wait_for
from ray._private import ray_constants

from defarm.farm import ray_pool
from defarm.farm.session import USUAL_ENVIRONMENT, private_ray
from defarm.trial.cell import Trial


def test_a_private_ray_starts_with_every_outside_call_switched_off(monkeypatch):
    seen = {}

    def init(**options):
        seen.update(options, environment=dict(os.environ), outward=ray_constants.ENABLE_RAY_CLUSTER)
        seen["bootstrap"] = Path("~/ray_bootstrap_config.yaml").expanduser().read_text()

    monkeypatch.setattr(ray, "init", init)
    monkeypatch.setattr(ray_constants, "ENABLE_RAY_CLUSTER", True)
    monkeypatch.setenv("RAY_USAGE_STATS_ENABLED", "1")
    monkeypatch.delenv("RAY_USAGE_STATS_REPORT_URL")
    monkeypatch.delenv("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", raising=False)
    before = dict(os.environ)
    with private_ray(2):
        assert dict(os.environ) == before

    applied = seen["environment"]
    assert (seen["address"], seen["include_dashboard"], seen["outward"]) == ("local", False, False)
    assert seen["bootstrap"].strip() == "{}" and not Path(applied["HOME"]).exists()
    assert json.loads(applied[USUAL_ENVIRONMENT]) == {"HOME": before["HOME"]}
    assert applied["RAY_USAGE_STATS_ENABLED"] == applied["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] == "0"
    assert applied["RAY_USAGE_STATS_REPORT_URL"].startswith("http://127.0.0.1:")
    assert len(applied["RAY_AUTH_TOKEN"]) == 64 and "RAY_AUTH_MODE" not in applied
    assert len(seen["_temp_dir"]) <= 39


@pytest.mark.parametrize("by_variable", [False, True])
def test_an_unreachable_address_is_named(here, monkeypatch, by_variable):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{closed.getsockname()[1]}"
        if by_variable:
            monkeypatch.setenv("RAY_ADDRESS", address)
        ended = command(
            "submit", ROOT / "jobs/quickstart.toml", *["--address", address] * (not by_variable)
        )
    assert ended.code == 2 and f"cannot reach a Ray head at {address}" in ended.err


def test_a_task_stranded_by_a_lost_node_is_submitted_again_and_counted_once(monkeypatch):
    nodes = [{"Alive": True, "Resources": {"CPU": 1}} for _ in range(2)]
    submitted, cancelled = [], []

    def task(_, nodes_lost):
        def remote(*_):
            submitted.append(f"after {nodes_lost} losses")
            return submitted[-1]

        return SimpleNamespace(options=lambda **_: SimpleNamespace(remote=remote))

    monkeypatch.setattr(ray_pool, "_remote_task", task)
    monkeypatch.setattr(ray_pool, "_STRANDED_SECONDS", 0)
    monkeypatch.setattr(ray, "nodes", lambda: nodes)
    monkeypatch.setattr(ray, "wait", lambda out, **_: (out[1:], []))  # the first never answers
    monkeypatch.setattr(ray, "get", lambda *_, **__: ["a report"])
    monkeypatch.setattr(ray, "cancel", lambda reference, force: cancelled.append(reference))
    (cell,) = cells({"algorithms": "de", "problems": {"functions": "foxholes"}})
    pool, group = ray_pool.RayPool({}, None, is_shared=True), [Trial(cell, 0)]
    pool.submit(group, 1, alone=False)
    assert not list(pool.collect(0))
    nodes[1]["Alive"] = False
    assert wait_for(lambda: list(pool.collect(0))) == [(group, ["a report"])]
    pool.close()
    assert submitted == ["after 0 losses", "after 1 losses"] and cancelled == submitted[:1]
