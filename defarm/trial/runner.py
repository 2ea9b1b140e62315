"""Running each trial in the right process, so that it fails alone and with a cause.

A worker has one Runner. It decides where a trial's algorithm and its model go, and starts the trial
again if it must. `processes.py` keeps the child processes.
"""

import os
from collections.abc import Hashable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace

from defarm.system.temporary import holding_shared_folders
from defarm.trial.cell import Cell, Failure, FailureKind, Needs, Result, Trial
from defarm.trial.evaluators.interface import FailedElsewhere
from defarm.trial.evaluators.mapped import Map
from defarm.trial.evaluators.messages import ModelServer, Reply, Request
from defarm.trial.evaluators.process_server import ProcessServer
from defarm.trial.evaluators.session import Session
from defarm.trial.in_child import run_in_child
from defarm.trial.journal import Diverged
from defarm.trial.pieces import cut_before
from defarm.trial.processes import Codes, Processes
from defarm.trial.running import run_trial
from defarm.trial.services import NO_SERVICES, News, Reporter, Services
from defarm.usercode.code import Code
from defarm.usercode.errors import Edited, FileContested, FileInUse, Restart, SharedFile, describe
from defarm.usercode.process.hosting import Host
from defarm.usercode.process.model_process import ProcessEnded


def can_share_a_process(function: Code, algorithm: Code) -> bool:
    """Says whether the two are one program, or cannot get in each other's way."""
    if function.entry and function.entry == algorithm.entry:
        return True
    if function.top_names & algorithm.top_names or algorithm.changes_settings:
        return False
    if algorithm.is_sealed:
        return True
    if function.changes_settings or function.scratch or algorithm.scratch or algorithm.declared:
        return False
    may_import_anything = function.source_scan.is_dynamic or algorithm.source_scan.is_dynamic
    return not may_import_anything or function.search_path == algorithm.search_path


def failure_of(error: BaseException, needs: Needs) -> Failure:
    if isinstance(error, SharedFile):
        return Failure(str(error), kind=FailureKind.SHARED_FILE)
    if isinstance(error, FailedElsewhere):
        return error.failure
    if isinstance(error, ProcessEnded) and error.is_timeout:
        return Failure(f"Timeout: still running after {needs.timeout:g} s", error.stack)
    if isinstance(error, ProcessEnded):
        return Failure.crash(f"the trial's process {error}", error.stack)
    summary, traceback = describe(error)
    if isinstance(error, FileContested):  # where it was noticed would tell the user nothing
        kind = FailureKind.ERROR if isinstance(error, FileInUse) else FailureKind.FILE_CONTESTED
        return Failure(summary, "", kind)
    return Failure(summary, traceback)


class _JournalKeeper:
    """Passes a trial's news on, and keeps its journal current in case it starts again."""

    def __init__(self, reporter: Reporter, services: Services) -> None:
        self._reporter = reporter
        self.journal = list(services.journal)

    def send(self, news: News) -> None:
        if news.diverged_at is not None:
            self.journal = cut_before(self.journal, news.diverged_at)
        if news.piece:
            self.journal.append(news.piece)
        self._reporter.send(news)


class Runner:
    """Runs trials one after the other. Close it, which ends its processes.

    in_process: callables run in this process, and other code has the terminal.
    isolates_all: built-in trials run in a child too, which `kill` can end.
    """

    def __init__(
        self, in_process: bool = False, isolates_all: bool = False, shows_output: bool = True
    ) -> None:
        self.host = Host()
        self.in_process = in_process
        self._isolates_all = isolates_all
        self._processes = Processes(in_process, shows_output)
        self._pool_server: tuple[Hashable, ProcessServer] | None = None  # see `serve`
        self._crashing: set[str] = set()  # the labels of models that have crashed
        self._stack = ExitStack()
        self._stack.enter_context(holding_shared_folders())
        self.model_was_as_new = False  # at the end of the latest `model_server`

    def _runs_here(self, code: Code, cell: Cell) -> bool:
        """Even in process, a timeout needs a process that can be ended."""
        is_timed = code is cell.function_code and cell.needs.evaluation_timeout
        return self.in_process and code.live is not None and not (cell.needs.timeout or is_timed)

    def _has_crashed(self, cell: Cell) -> bool:
        return cell.needs.on_error == "worst" and cell.function in self._crashing

    def _can_survive(self, ended: ProcessEnded, cell: Cell) -> bool:
        """Says whether a crash may have been the model's, and one failed call if it were apart."""
        code = cell.function_code
        if not code or cell.needs.on_error != "worst" or not self._processes.has_crashed(ended):
            return False
        is_beside = cell.needs.evaluators == 1 and not self._model_is_apart(cell)
        return is_beside and not self._runs_here(code, cell)

    def _model_is_apart(self, cell: Cell) -> bool:
        """Says whether the model needs another process than the algorithm's."""
        function = cell.function_code
        algorithm = cell.algorithm_code
        if not function or cell.needs.evaluators > 1:
            return False
        if cell.needs.evaluation_timeout or self._has_crashed(cell):
            return True
        if not algorithm:
            return False
        if self._runs_here(function, cell) or self._runs_here(algorithm, cell):
            return self._runs_here(function, cell) != self._runs_here(algorithm, cell)
        return not can_share_a_process(function, algorithm)

    @contextmanager
    def _session(self, trial: Trial, is_alone: bool, spread: Map | None) -> Iterator[ModelServer]:
        session = Session(self.host, trial, is_alone, spread)
        try:
            yield session
        finally:
            session.close()
            self.model_was_as_new = self.host.is_as_new()
            if session.error:  # the caller gets its own exception, and not a copy
                raise session.error from None

    @contextmanager
    def model_server(self, trial: Trial, may_be_used: bool = False) -> Iterator[ModelServer]:
        """Gives the trial's model, for calls outside any trial. It starts as new, or as used.

        Its process stays for the trial itself, which then need not import the model again.
        """
        cell = trial.cell
        assert cell.function_code
        if self._runs_here(cell.function_code, cell):
            with self._session(trial, is_alone=True, spread=None) as session:
                yield session
            return
        algorithm = None if self._model_is_apart(cell) else cell.algorithm_code
        codes = Codes(function=cell.function_code, algorithm=algorithm)
        server = ProcessServer(
            self._processes, trial, codes, is_alone=True, may_be_used=may_be_used
        )
        try:
            yield server
        finally:
            server.close(keeps_if_used=True)
            self.model_was_as_new = server.was_as_new

    def _server_apart(self, trial: Trial, services: Services, stack: ExitStack) -> ModelServer:
        code = trial.cell.function_code
        assert code
        if self._runs_here(code, trial.cell):
            return stack.enter_context(self._session(trial, services.is_alone, services.spread))
        server = ProcessServer(
            self._processes,
            trial,
            Codes(function=code),
            is_alone=services.is_alone,
            may_be_used=bool(services.journal),
            has_crashed=self._has_crashed(trial.cell),
        )
        stack.callback(server.close)
        server.open()  # now, or the model's import would count as part of its first call
        return server

    def _needs_a_child(self, cell: Cell, codes: Codes, has_server: bool) -> bool:
        must_be_killable = cell.needs.timeout or (self._isolates_all and not has_server)
        may_leak = cell.needs.time_limit and cell.compiled  # see `Result.was_cut_off`
        if must_be_killable or may_leak:
            return True
        return not all(self._runs_here(code, cell) for code in codes if code)

    def _run_once(self, trial: Trial, services: Services) -> Result:
        cell = trial.cell
        with ExitStack() as stack:
            if not services.server and self._model_is_apart(cell):
                services = replace(services, server=self._server_apart(trial, services, stack))
            is_beside = not services.server and cell.needs.evaluators == 1
            function = cell.function_code if is_beside else None
            codes = Codes(function=function, algorithm=cell.algorithm_code)
            if not self._needs_a_child(cell, codes, has_server=services.server is not None):
                return run_trial(trial, services, self.host)
            # A trial that continues has lost its model's state anyway.
            may_be_used = bool(services.journal)
            process = self._processes.take(cell, codes, runs_trial=True, may_be_used=may_be_used)
            completed = run_in_child(process, trial, services, self._processes.is_edited(codes))
            self._processes.give_back(process, completed.is_as_new)
            return completed.result

    def _prepare_restart(self, cell: Cell, reason: Restart) -> None:
        if isinstance(reason, Edited):
            self._processes.note_edited(Codes(cell.function_code, cell.algorithm_code))

    def run(self, trial: Trial, services: Services = NO_SERVICES) -> Result:
        """Unless it runs alone, a trial that uses a fixed file may raise SharedFile."""
        self._stop_serving()
        cell, seed = trial
        keeper = None
        if services.reporter and cell.function_code:
            keeper = _JournalKeeper(services.reporter, services)
        while True:
            if keeper:
                services = replace(services, reporter=keeper, journal=list(keeper.journal))
            try:
                return self._run_once(trial, services)
            except Restart as reason:
                self._prepare_restart(cell, reason)
            except Diverged as diverged:
                assert keeper
                keeper.send(News(cell.key, seed, diverged_at=diverged.number))
            except ProcessEnded as ended:
                # A call in a process apart costs a message, so only such a model pays for that.
                if services.server or not self._can_survive(ended, cell):
                    raise
                self._crashing.add(cell.function)

    def attempt(self, trial: Trial, services: Services = NO_SERVICES) -> Result | Failure:
        """Returns a Failure for whatever goes wrong, but for Ctrl-C."""
        process = os.getpid()
        try:
            return self.run(trial, services)
        except KeyboardInterrupt:
            raise
        except BaseException as error:
            if os.getpid() != process and isinstance(error, SystemExit):
                os._exit(error.code if isinstance(error.code, int) else 0)
            return failure_of(error, trial.cell.needs)
        finally:
            if os.getpid() != process:  # a fork that the trial made must not go on as a worker
                os._exit(1)

    def serve(self, trial: Trial, request: Request) -> Reply | Failure:
        """Acts as one server of another trial's pool. The model stays for the next request."""
        cell = trial.cell
        code = cell.function_code
        assert code
        key = (code.import_key, code.name, code.revision, cell.settings_json, cell.needs)
        while True:
            if not self._pool_server or self._pool_server[0] != key:
                self._stop_serving()
                server = ProcessServer(self._processes, trial, Codes(code), is_alone=False)
                self._pool_server = key, server
            _, server = self._pool_server
            try:
                reply = server.serve(request)
            except Restart as reason:
                self._prepare_restart(cell, reason)
                continue
            except (Exception, SharedFile) as error:
                return failure_of(error, cell.needs)
            if reply.states and not request.is_deterministic:  # the next must not draw on from here
                self._stop_serving()
            return failure_of(reply.error, cell.needs) if reply.error else reply

    def _stop_serving(self) -> None:
        if self._pool_server:
            _, server = self._pool_server
            self._pool_server = None
            server.close()

    def warm_up(self, cell: Cell) -> None:
        """Starts the fork server, and loads the kernels that the cell's processes will need."""
        self._processes.take(cell, Codes()).close()

    def kill(self) -> None:
        """It may be called from any thread. A trial under way then counts as crashed."""
        self._processes.kill()

    def end_processes(self) -> None:
        self._pool_server = None
        self._processes.close()

    def close(self) -> None:
        with self._stack:
            self.end_processes()
