"""Choosing where a run takes place: here, on a private Ray, or on a cluster."""

import math
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

from defarm.compiler.jit import cached_files
from defarm.errors import DefarmError
from defarm.farm.interrupts import Interrupts
from defarm.farm.ray.joining import joined_ray
from defarm.farm.ray.session import caller_has_ray, private_ray
from defarm.farm.scheduling.pool import InProcess, Pool
from defarm.farm.scheduling.single import SinglePool
from defarm.farm.versions import required
from defarm.system.cores import cores
from defarm.system.temporary import holding_shared_folders
from defarm.trial.cell import Cell, Plan, Trial, count_trials
from defarm.trial.model_check import Finding, check_model
from defarm.trial.runner import Runner
from defarm.trial.running import run_trial
from defarm.words import counted

_MOST_WORKERS_PER_CORE = 8


def _run_quietly(trial: Trial) -> None:
    with suppress(Exception):  # the real trial will say what is wrong
        run_trial(trial)


def _compile_meanwhile(cell: Cell) -> None:
    """Compiles the first cell's kernels while Ray starts."""
    if cell.compiled:
        shortest = replace(cell, settings=replace(cell.settings, budget=cell.population))
        threading.Thread(target=_run_quietly, args=[Trial(shortest, 0)], daemon=True).start()


def _is_single(plan: Plan) -> bool:
    needs = next(iter(plan)).needs
    return count_trials(plan) == needs.evaluators == 1 and not (needs.gpus or needs.memory)


def _is_brief(cell: Cell) -> bool:
    """Says whether it is over in a second, so that Ctrl-C can wait for it and it needs no child."""
    return cell.compiled and cell.settings.budget * max(cell.dimension, 30) ** 2 <= 10**9


@dataclass(frozen=True)
class Placement:
    workers: int | None = None
    address: str | None = None
    in_process: bool = False

    def _cluster(self) -> str | None:
        address = self.address or os.environ.get("RAY_ADDRESS")
        return None if address == "local" else address

    def check(self, plan: Plan) -> None:
        if self.workers is not None and (type(self.workers) is not int or self.workers < 1):
            raise DefarmError(f"workers must be a whole number from 1 up; got {self.workers!r}")
        if self.in_process and self.address:
            raise DefarmError("--in-process runs without Ray, so it cannot go with --address")
        for cell in plan:
            for code in cell.own_code.values():
                has_timeout = cell.needs.timeout or cell.needs.evaluation_timeout
                if code.unsendable and (has_timeout or not self.in_process):
                    raise DefarmError(
                        f"{code.name} cannot be sent to workers: {code.unsendable}. It can run "
                        "with in_process=True and no timeout, or from a file of its own"
                    )
        if self.in_process or self._cluster() or caller_has_ray():
            return
        if (self.workers or 1) > _MOST_WORKERS_PER_CORE * cores():
            raise DefarmError(f"{self.workers} workers are too many for {counted(cores(), 'core')}")
        if (cpus := max(cell.needs.cpus for cell in plan)) > cores():
            raise DefarmError(f"a trial asks for {cpus:g} CPUs, and this machine has {cores()}")

    def _local_cpus(self, plan: Plan) -> int:
        cpus = max(cell.needs.cpus for cell in plan)
        cpus *= max(cell.needs.evaluators for cell in plan)
        wanted = self.workers * cpus if self.workers else cores()
        most = _MOST_WORKERS_PER_CORE * cores() * max(cell.needs.cpus for cell in plan)
        return math.ceil(min(wanted, count_trials(plan) * cpus, max(most, cores())))

    @contextmanager
    def pool(self, plan: Plan, interrupts: Interrupts | None) -> Iterator[Pool]:
        with ExitStack() as stack:
            stack.enter_context(holding_shared_folders())
            address = self._cluster()
            borrowed = caller_has_ray()
            is_single = not (borrowed or address) and _is_single(plan)
            if self.in_process or (is_single and _is_brief(next(iter(plan)))):
                codes = (code for cell in plan for code in cell.own_code.values())
                has_callables = any(code.live is not None for code in codes)
                yield stack.enter_context(
                    closing(InProcess(interrupts or Interrupts(), has_callables))
                )
                return
            if is_single:
                yield stack.enter_context(closing(SinglePool()))
                return
            if not (borrowed or address or cached_files()):
                _compile_meanwhile(next(iter(plan)))
            if not borrowed:
                resources = self._local_cpus(plan), any(cell.needs.gpus for cell in plan)
                stack.enter_context(joined_ray(address) if address else private_ray(*resources))
            from defarm.farm.ray.pool import RayPool

            versions = required({cell.function for cell in plan})
            pool = RayPool(versions, self.workers, is_shared=borrowed or bool(address))
            stack.callback(pool.close)
            yield pool

    @contextmanager
    def model_checker(self, plan: Plan) -> Iterator[Callable[..., Finding]]:
        """Gives `check_model`, for the place where trials run: this machine may lack the model."""
        with ExitStack() as stack:
            if self.in_process or not (self._cluster() or caller_has_ray()):
                runner = Runner(self.in_process, shows_output=self.in_process)
                yield partial(check_model, stack.enter_context(closing(runner)))
                return

            @cache
            def cluster() -> Any:
                return stack.enter_context(self.pool(plan, None))

            yield lambda *points: cluster().check_model(points)
