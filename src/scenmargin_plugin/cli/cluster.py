"""A Dask cluster as an executor that says when it has lost its scheduler or its workers."""

import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from contextlib import contextmanager, suppress
from typing import Any

from .. import InputError, Notice

#: A scheduler must answer within this time.
_TIMEOUT_S = 10
#: While a task is awaited, the cluster is asked after so often.
_PATIENCE_S = 2


@contextmanager
def cluster_at(address: str | None) -> Iterator[Executor | None]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError("--scheduler needs Dask. Install scenmargin-plugin[dask].") from error
    try:
        client = Client(address, timeout=_TIMEOUT_S)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address}.") from error
    with client:
        cluster = _Cluster(client, address)
        cluster.mention_if_idle("has no worker yet")
        yield cluster


class _Cluster(Executor):
    def __init__(self, client: Any, address: str) -> None:
        self._client = client
        self._address = address

    def submit(self, function: Callable[..., Any], /, *items: Any, **_: Any) -> Future[Any]:
        with self.connected():
            return _Task(self, self._client.submit(function, *items, pure=False))

    def mention_if_idle(self, state: str) -> None:
        if not self._client.nthreads():
            waiting = f"The scheduler at {self._address} {state}; waiting for one."
            warnings.warn(waiting, Notice, stacklevel=1)

    @contextmanager
    def connected(self) -> Iterator[None]:
        """Name the cause of a failure that is the cluster's, and not a task's."""
        from distributed import KilledWorker
        from distributed.comm import CommClosedError

        try:
            yield
        except KilledWorker as error:
            raise BrokenExecutor(
                "each that took one task has died, perhaps for lack of memory"
            ) from error
        except Exception as error:
            is_cut = isinstance(error, CancelledError | CommClosedError)
            if is_cut or self._client.status != "running":
                raise BrokenExecutor(f"the scheduler at {self._address} is lost") from error
            raise


class _Task(Future[Any]):
    """A task that is dropped is cancelled by Dask itself."""

    def __init__(self, cluster: _Cluster, running: Any) -> None:
        super().__init__()
        self._cluster = cluster
        self._running = running

    def result(self, timeout: float | None = None) -> Any:
        from distributed import wait

        with self._cluster.connected():
            while not self._running.done():
                with suppress(TimeoutError):
                    wait(self._running, _PATIENCE_S)
                    break
                self._cluster.mention_if_idle("has no worker left")
            return self._running.result()
