"""Worker processes, each pinned to one core, with limits on time and memory.

A problem that exceeds a limit or crashes ends only its own worker, which is then replaced.
"""

import collections
import contextlib
import multiprocessing
import os
import signal
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection, wait

import jax

from benchmarks import report
from benchmarks.regress.results import Grade, Outcome, Result

Job = tuple[str, str]  # a part and one of its problems
Judge = Callable[[str, str], Outcome]

WALL_SECONDS = 900  # for one problem. This limit catches a hang, which uses no CPU time.
MEGABYTES = 6000
RETIRING_MEGABYTES = 2500  # A worker that has grown past this is replaced between problems.
OUT_OF_MEMORY = 77  # an exit code


@contextlib.contextmanager
def cpu_limit(seconds: float) -> Iterator[None]:
    """End the process after so much CPU time, which the machine's load hardly changes."""
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def _watch_memory() -> None:
    while report.peak_megabytes() <= MEGABYTES:
        time.sleep(0.5)
    os._exit(OUT_OF_MEMORY)


def _serve(connection: Connection, judge: Judge) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # On Ctrl-C the parent ends the workers.
    jax.config.update("jax_enable_x64", True)
    threading.Thread(target=_watch_memory, daemon=True).start()
    with contextlib.suppress(EOFError):
        while True:
            job = connection.recv()
            try:
                outcome = judge(*job)
            except (Exception, SystemExit) as error:
                traceback.print_exc()
                outcome = Outcome(Grade.WRONG, f"raised {error!r:.200}")
            connection.send((outcome, report.peak_megabytes()))


def _ended(code: int | None) -> Outcome:
    limits = {-signal.SIGPROF: "out of CPU time", OUT_OF_MEMORY: "out of memory"}
    if code in limits:
        return Outcome(Grade.MISSED, limits[code])
    return Outcome(Grade.WRONG, f"the process ended with code {code}")


class _Worker:
    def __init__(self, judge: Judge, core: int) -> None:
        self.judge, self.core = judge, core
        self.jobs: collections.deque[Job] = collections.deque()  # The first is under way.
        self._start()

    def _start(self) -> None:
        context = multiprocessing.get_context("spawn")
        self.connection, other_end = context.Pipe()
        self.process = context.Process(target=_serve, args=(other_end, self.judge), daemon=True)
        self.process.start()
        other_end.close()
        if hasattr(os, "sched_setaffinity") and self.process.pid:
            os.sched_setaffinity(self.process.pid, {self.core})

    def stop(self) -> None:
        self.process.kill()
        self.process.join()
        self.connection.close()

    def begin(self) -> None:
        if self.connection.closed:
            self._start()
        self.began = time.monotonic()
        self.connection.send(self.jobs[0])

    def result(self) -> Result | None:
        """Of the job under way, if that has ended."""
        seconds = time.monotonic() - self.began
        if self.connection.poll():
            try:
                outcome, megabytes = self.connection.recv()
            except (EOFError, ConnectionError):
                self.process.join()
                outcome, megabytes = _ended(self.process.exitcode), MEGABYTES
            if megabytes > RETIRING_MEGABYTES:
                self.stop()
        elif seconds > WALL_SECONDS:
            outcome = Outcome(Grade.MISSED, "out of wall time")
            self.stop()
        else:
            return None
        part, problem = self.jobs.popleft()
        return Result(part, problem, outcome.grade, outcome.detail, seconds)


def _cores() -> list[int]:
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


def run(judge: Judge, groups: list[list[Job]], count: int) -> Iterator[Result]:
    """The results as they end. One worker takes a whole group, whose jobs share compilations."""
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    waiting = collections.deque(groups)
    workers = [_Worker(judge, core) for core in _cores()[: min(count, len(groups))]]

    def advance(worker: _Worker) -> None:
        if not worker.jobs and waiting:
            worker.jobs.extend(waiting.popleft())
        if worker.jobs:
            worker.begin()

    try:
        for worker in workers:
            advance(worker)
        while busy := [worker for worker in workers if worker.jobs]:
            wait([worker.connection for worker in busy], timeout=1)
            for worker in busy:
                if result := worker.result():
                    advance(worker)
                    yield result
    finally:
        for worker in workers:
            worker.stop()
