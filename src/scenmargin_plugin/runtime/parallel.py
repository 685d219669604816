"""Where work runs: on this machine's threads, or on an executor that the user supplies.

Compiled loops release the GIL and run on ordinary threads. Numba's own thread pools are avoided:
depending on the platform they abort after a fork, or when two threads enter them at once.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache, partial
from typing import Generic, TypeVar

import numba
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

#: Honours NUMBA_NUM_THREADS and the process's CPU affinity.
N_THREADS: int = numba.config.NUMBA_NUM_THREADS

#: Tasks in flight on a user's executor. It bounds the memory that finished results can take.
MAX_PENDING_TASKS = 32

_executor: ContextVar[Executor | None] = ContextVar("executor", default=None)


@cache
def _threads(process_id: int) -> ThreadPoolExecutor:
    """Return this process's pool. Threads do not survive a fork, hence the key."""
    return ThreadPoolExecutor(N_THREADS, thread_name_prefix=f"scenmargin-{process_id}")


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Keep BLAS's spinning threads off the cores that the compiled loops need."""
    with _blas().limit(limits=1, user_api="blas"):
        yield


@contextmanager
def running_on(executor: Executor | None) -> Iterator[None]:
    """Send the scenario calculations within the block to `executor`."""
    token = _executor.set(executor or _executor.get())
    try:
        yield
    finally:
        _executor.reset(token)


def map_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Apply `function` to each item on this machine's threads.

    The caller works too. Waking a thread can take as long as a short task, on a virtual machine.
    """
    # A helper that a busy pool has not yet started outlives the call, so it must keep nothing.
    waiting = deque(enumerate(partial(function, item) for item in items))
    results = dict[int, Result]()

    def work() -> None:
        try:
            while True:
                try:
                    number, call = waiting.popleft()
                except IndexError:
                    return
                results[number] = call()
        finally:
            waiting.clear()

    helpers = [_threads(os.getpid()).submit(work) for _ in range(min(N_THREADS, len(waiting)) - 1)]
    work()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return [results.pop(number) for number in range(len(results))]


class Once(Generic[Result]):
    """A call that the first thread to come makes. The others may go on to something else."""

    def __init__(self, function: Callable[[], Result]) -> None:
        self._function = cache(function)
        self._lock = threading.Lock()

    def start(self) -> None:
        if not self._lock.locked():
            self.result()

    def result(self) -> Result:
        with self._lock:
            return self._function()


@contextmanager
def meanwhile() -> Iterator[Callable[..., None]]:
    """Yield a function that starts a call on another thread. The block ends when all are done."""
    started: list[Future[object]] = []
    with ThreadPoolExecutor(max(N_THREADS - 1, 1)) as threads:
        yield lambda *call: started.append(threads.submit(*call))
    for future in started:
        future.result()


def tasks_in_flight() -> int:
    return MAX_PENDING_TASKS if _executor.get() else 2 * N_THREADS


def map_scenarios(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Yield results in order from the current executor, with a bounded number in flight."""
    executor, window = _executor.get() or _threads(os.getpid()), tasks_in_flight()
    pending: deque[Future[Result]] = deque()
    try:
        with single_threaded_blas():
            for item in items:
                # This machine's threads add their notices to the run's.
                call = (function,) if _executor.get() else (copy_context().run, function)
                pending.append(executor.submit(*call, item))
                if len(pending) >= window:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()
