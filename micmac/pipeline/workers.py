"""Blocks of chains, run here or in worker processes. Workers compute and never write."""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from loky import BrokenProcessPool, ProcessPoolExecutor, cpu_count
from threadpoolctl import threadpool_limits

from micmac.errors import MicmacError
from micmac.inference.gibbs.chain import Draws, run_block
from micmac.inference.gibbs.state import Sampler, State

Task = tuple[int, int, State | None]  # chain, block, state
Runner = Callable[[list[Task]], Iterator[tuple[State, Draws]]]

_worker: dict[str, Sampler] = {}


def _start_worker(sampler: Sampler, parent: int) -> None:
    def leave_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=leave_with_parent, daemon=True).start()
    threadpool_limits(1)
    _worker["sampler"] = sampler


def _run_in_worker(task: Task) -> tuple[State, Draws]:
    return run_block(_worker["sampler"], *task)


@contextmanager
def block_runner(sampler: Sampler, cores: int | None) -> Iterator[Runner]:
    """One process a chain, up to `cores`; by default, up to the cores that this process may use."""
    count = min(sampler.settings.chains, cores or cpu_count())
    if count == 1:
        yield lambda tasks: (run_block(sampler, *task) for task in tasks)
        return
    pool = ProcessPoolExecutor(count, initializer=_start_worker, initargs=(sampler, os.getpid()))
    try:
        yield lambda tasks: pool.map(_run_in_worker, tasks)
    except BrokenProcessPool:
        raise MicmacError(
            "a chain's process was killed, perhaps for memory; the same command resumes the run"
        ) from None
    finally:
        pool.shutdown(kill_workers=True)
