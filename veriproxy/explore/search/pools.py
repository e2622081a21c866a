"""Where workers come from: processes on this machine, or a Dask cluster. Each is an Executor of its own."""

import gc
import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import CancelledError, Executor, ProcessPoolExecutor
from contextlib import contextmanager, suppress
from multiprocessing.context import SpawnContext, SpawnProcess
from typing import Any

from veriproxy.errors import InputError
from veriproxy.explore.search.tally import RARELY
from veriproxy.explore.search.tasks import forget

CONNECT_SECONDS = 10.0  # to reach a scheduler, and again for it to have a worker


class _Spawner(SpawnContext):
    """Remembers the processes that it makes, so that one in a handler that never returns can be ended."""

    def __init__(self) -> None:
        self.made: list[SpawnProcess] = []

    def Process(self, *args: Any, **options: Any) -> SpawnProcess:  # type: ignore[override]
        self.made.append(SpawnProcess(*args, **options))
        return self.made[-1]


@contextmanager
def local_workers(count: int) -> Iterator[list[Executor]]:
    spawner = _Spawner()
    pools = [ProcessPoolExecutor(1, spawner, _prepare) for _ in range(count)]
    try:
        with _one_hash_seed(), _deaf_children():
            for pool in pools:
                pool.submit(int)  # starts its process
        yield list(pools)
    finally:
        for process in spawner.made:
            if process.pid:
                process.kill()
        for pool in pools:
            pool.shutdown(cancel_futures=True)


@contextmanager
def dask_workers(address: str, search: str) -> Iterator[list[Executor]]:
    """Those that the cluster has now. A task whose worker has gone runs on another."""
    try:
        from distributed import Client, KilledWorker
        from distributed.comm.addressing import get_address_host
        from distributed.comm.core import CommClosedError
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'veriproxy[cluster]'") from None
    try:
        get_address_host(address)  # a Client with a bad one takes 20 s to be collected
        client: Any = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)  # type: ignore[no-untyped-call]
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"can't reach a Dask scheduler there: {error}", address) from None
    try:
        try:
            client.wait_for_workers(1, timeout=CONNECT_SECONDS)
        except TimeoutError:
            raise InputError("the Dask cluster has no workers", address) from None
        workers = sorted(client.nthreads())
        if lacking := [at for at, there in client.run(eval, _HAS_PACKAGE).items() if not there]:
            raise InputError(f"the worker {lacking[0]} needs `pip install 'veriproxy[cluster]'`", address)
        try:
            yield [client.get_executor(workers=[at], allow_other_workers=True, pure=False) for at in workers]
        except KilledWorker:
            raise InputError("a task killed the workers that ran it; they may lack memory", address) from None
        except (CancelledError, CommClosedError):
            raise InputError("the connection to the Dask scheduler was lost", address) from None
        finally:
            with suppress(Exception):  # a worker that isn't told drops the search when others come
                tasks = [client.submit(forget, search, workers=[at], pure=False) for at in workers]
                for task in tasks:
                    task.result(timeout=1)
    finally:
        client.close()


# An expression, since a worker without the package can't unpickle a function of ours.
_HAS_PACKAGE = "bool(__import__('importlib.util').util.find_spec('veriproxy'))"


@contextmanager
def _one_hash_seed() -> Iterator[None]:
    """So that all the workers iterate over a set of strings in one order."""
    if "PYTHONHASHSEED" in os.environ:
        yield
        return
    os.environ["PYTHONHASHSEED"] = "0"
    try:
        yield
    finally:
        del os.environ["PYTHONHASHSEED"]


@contextmanager
def _deaf_children() -> Iterator[None]:
    """Ctrl-C is for the caller, which then ends the workers. They inherit the mask as they start."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _prepare() -> None:
    gc.set_threshold(*RARELY)  # between tasks too
    os.dup2(2, 1)  # a property may print, and standard output is the report's
    threading.Thread(target=_follow_parent, daemon=True).start()


def _follow_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
