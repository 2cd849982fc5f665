"""Running tasks here, on the local cores, or on a Dask cluster, always with one BLAS thread each."""

import io
import logging
import marshal
import os
import signal
import sys
import threading
import warnings
from collections.abc import Hashable, Iterable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import contextmanager, redirect_stdout, suppress
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache, partial
from itertools import islice
from multiprocessing.connection import Connection, Pipe
from tempfile import TemporaryDirectory
from types import CodeType, FunctionType, ModuleType
from typing import Any, TypeVar

import cloudpickle
from joblib import cpu_count
from joblib.externals.loky import ProcessPoolExecutor
from threadpoolctl import threadpool_limits

from bir_bench.experiments.fingerprint import installation, is_local
from bir_bench.messages import InputError, RunError, notice, one_line, progress
from recalibrators import kernels
from recalibrators.fitting import Problem, Task, attempt

Key = TypeVar("Key", bound=Hashable)

CONNECT_SECONDS = 5
#: A cluster is handed two tasks a thread at a time, and at least this many.
LEAST_QUEUE = 8
CACHED_FUNCTION: Any = type(cache(print))
#: The last is for Apple's Accelerate, which threadpoolctl cannot limit once it is loaded.
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


@dataclass(frozen=True)
class Workers:
    """Where tasks run. `jobs=None` uses every core."""

    jobs: int | None = None
    scheduler: str | None = None

    @contextmanager
    def start(self) -> Iterator["Pool"]:
        """Connect or prepare; local processes start only when there is work for them."""
        pool = DaskPool(self.scheduler) if self.scheduler else LocalPool(self.jobs or cpu_count())
        try:
            yield pool
        finally:
            pool.close()


class Pool:
    """Runs tasks. Each travels as a pickle, even to this process, so none can alter another's input."""

    def run(self, title: str, tasks: Mapping[Key, Task]) -> Iterator[tuple[Key, Any]]:
        """Each task's key with its result or `Problem`, as they finish."""
        return self.stream(title, tasks.items(), len(tasks))

    def stream(self, title: str, tasks: Iterable[tuple[Key, Task]], total: int) -> Iterator[tuple[Key, Any]]:
        """As `run`, taking each task only when a worker is nearly free, so that few are in memory at once."""
        if total:
            with progress(title, total) as advance:
                for finished in self._run(iter(tasks)):
                    yield finished
                    advance()

    def _run(self, tasks: Iterator[tuple[Key, Task]]) -> Iterator[tuple[Key, Any]]:
        raise NotImplementedError

    def close(self) -> None:
        """Stop whatever still runs."""


class LocalPool(Pool):
    """Worker processes on this machine, or this process alone for one job."""

    def __init__(self, jobs: int) -> None:
        self.jobs = jobs
        self.executor: Any = None
        self.scratch: TemporaryDirectory[str] | None = None

    def _run(self, tasks: Iterator[tuple[Key, Task]]) -> Iterator[tuple[Key, Any]]:
        if self.jobs == 1:
            yield from _run_here(tasks)
            return
        running: dict[Future[Any], tuple[Key, Task]] = {}
        while running := running | {
            self._submit(task): (key, task) for key, task in islice(tasks, 2 * self.jobs - len(running))
        }:
            done = wait(running, return_when=FIRST_COMPLETED).done
            if any(isinstance(future.exception(), BrokenExecutor) for future in done):
                # A worker died and took the pool along. Running the suspects one by one finds the cause.
                self.close()
                yield from ((key, self._alone(task)) for key, task in running.values())
                running = {}
            else:
                yield from ((running.pop(future)[0], future.result()) for future in done)

    def _submit(self, task: Task) -> Future[Any]:
        if self.executor is None:
            # loky's clean-up process remarks on semaphores that a stopped worker left, and removes them.
            os.environ.setdefault("PYTHONWARNINGS", "ignore:resource_tracker")
            # Nothing is ever sent. The system closes the writing end when this process ends, however it ends.
            self.lifeline = Pipe(duplex=False)
            self.executor = ProcessPoolExecutor(
                self.jobs,
                initializer=_serve,
                initargs=(self.lifeline[0],),
                env=dict.fromkeys(THREAD_VARIABLES, "1") | self._kernel_folder(),
            )
            # The first task starts the workers, which inherit this and so leave Ctrl-C to the parent.
            with _deaf_to_ctrl_c():
                self.executor.submit(os.getpid)
        try:
            return self.executor.submit(_execute, _pickled(task), installation())
        except BrokenExecutor as error:
            (broken := Future[Any]()).set_exception(error)
            return broken

    def _kernel_folder(self) -> dict[str, str]:
        """Where neither the package nor the home folder is writable, the workers share a temporary one."""
        if not kernels.are_kept_on_disk():
            with suppress(OSError):
                self.scratch = TemporaryDirectory(prefix="bir-bench-", ignore_cleanup_errors=True)
        return {"NUMBA_CACHE_DIR": self.scratch.name} if self.scratch else {}

    def _alone(self, task: Task) -> Any:
        try:
            return self._submit(task).result()
        except BrokenExecutor:
            self.close()
            return Problem("failed", "the worker process died: a crash, or too little memory")

    def close(self) -> None:
        if self.executor is not None:
            # Having killed the workers, loky's own thread may trip over a task that it has just dropped.
            hook, threading.excepthook = threading.excepthook, lambda _: None
            try:
                self.executor.shutdown(kill_workers=True)
            finally:
                threading.excepthook = hook
            for end in self.lifeline:
                end.close()
            if self.scratch:
                self.scratch.cleanup()
            self.executor = self.scratch = None


class DaskPool(Pool):
    """A Dask cluster. Tasks carry their data, so workers need no shared file system."""

    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError("--scheduler needs the cluster extra: pip install '.[cluster]'") from None
        for name in ("distributed", "distributed.client", "tornado", "tornado.application", "asyncio"):
            logging.getLogger(name).setLevel(logging.CRITICAL)
        try:
            self.client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, AssertionError) as error:
            raise InputError(f"cannot reach the Dask scheduler at {address}: {one_line(error)}") from None

    def _run(self, tasks: Iterator[tuple[Key, Task]]) -> Iterator[tuple[Key, Any]]:
        from distributed import KilledWorker, as_completed

        if not self._threads():
            notice("The cluster has no workers yet; waiting for one.")
        running: dict[Any, Key] = {}
        finished = as_completed(loop=self.client.loop)

        def top_up() -> None:
            room = max(2 * self._threads(), LEAST_QUEUE) - len(running)
            for key, task in islice(tasks, max(room, 0)):
                future = self.client.submit(_execute, _pickled(task), installation(), pure=False)
                running[future] = key
                finished.add(future)

        top_up()
        for future in finished:
            try:
                outcome = future.result()
            except KilledWorker:
                outcome = Problem("failed", "it killed several workers: a crash, or too little memory")
            except RunError:
                raise
            except Exception as error:
                raise _cluster_failure(error) from None
            yield running.pop(future), outcome
            top_up()

    def _threads(self) -> int:
        try:
            return sum(self.client.nthreads().values())
        except Exception as error:
            raise _cluster_failure(error) from None

    def close(self) -> None:
        self.client.close(timeout=CONNECT_SECONDS)


def _cluster_failure(error: Exception) -> RunError:
    return RunError(f"the cluster failed ({one_line(error)}); run again to go on")


def _run_here(tasks: Iterator[tuple[Key, Task]]) -> Iterator[tuple[Key, Any]]:
    """While a task runs, its data is in memory once, and afterwards not at all."""
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"), redirect_stdout(sys.stderr):
        for key, task in tasks:
            task = attempt(partial(_private_copy, task))
            outcome = task if isinstance(task, Problem) else attempt(task)
            del task
            yield key, outcome


def _private_copy(task: Task) -> Task:
    """Arrays travel beside the pickle, which spares a copy of them."""
    arrays: list[Any] = []
    pickled = _pickled(task, buffer_callback=arrays.append)
    return cloudpickle.loads(pickled, buffers=[bytearray(array.raw()) for array in arrays])


def _pickled(task: Task, **options: Any) -> bytes:
    """A task that cannot be pickled becomes one that gives that problem."""
    stream = io.BytesIO()
    if problem := attempt(partial(_Pickler(stream, protocol=5, **options).dump, task)):
        reason = f"it cannot be pickled, as a worker needs it ({problem.reason})"
        return cloudpickle.dumps(partial(Problem, "failed", reason, problem.traceback))
    return stream.getvalue()


class _Pickler(cloudpickle.Pickler):
    """Sends the user's own code along, as workers may have neither its files nor its notebook."""

    def reducer_override(self, item: Any) -> Any:
        if isinstance(item, CodeType):  # cloudpickle would drop its file's name, which errors must give
            return marshal.loads, (marshal.dumps(item),)
        if isinstance(item, CACHED_FUNCTION) and is_local(item.__module__):  # pickle would send only its name
            return _cached, (item.__wrapped__, item.cache_parameters())
        if isinstance(item, cached_property):  # before Python 3.12 it holds a lock
            return cached_property, (item.func,), {"attrname": item.attrname}
        if not isinstance(item, type | FunctionType | ModuleType):
            return super().reducer_override(item)
        name = item.__name__ if isinstance(item, ModuleType) else item.__module__
        has_source = str(getattr(sys.modules.get(name), "__file__", "")).endswith(".py")
        if has_source and is_local(name):
            cloudpickle.register_pickle_by_value(sys.modules[name])
        reduced = super().reducer_override(item)
        if isinstance(item, type) and isinstance(reduced, tuple) and "skeleton" in reduced[0].__name__:
            # Without its tracking id, a class is built anew. Else cloudpickle would overwrite the one that
            # the process has: the user's own, or on a worker its version from before an edit.
            build, (*arguments, _, extra), *rest = reduced
            return build, (*arguments, None, extra), *rest
        return reduced


def _cached(function: FunctionType, options: dict[str, Any]) -> Any:
    return lru_cache(**options)(function)


@contextmanager
def _deaf_to_ctrl_c() -> Iterator[None]:
    """Only the main thread can be."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)


def _execute(pickled: bytes, expected: str) -> Any:
    if installation() != expected:
        raise RunError(
            "a worker has other code or library versions than this command; install the same and restart it"
        )
    _settle_worker()
    return attempt(lambda: cloudpickle.loads(pickled)())


@cache
def _settle_worker() -> None:
    """Once and for good, as restoring the limit would change it under the worker's other threads."""
    threadpool_limits(1)
    warnings.simplefilter("ignore")


def _serve(lifeline: Connection) -> None:
    """Leave standard output to the parent, and do not outlive it."""

    def watch() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv_bytes()
        os._exit(1)

    os.dup2(2, 1)
    threading.Thread(target=watch, daemon=True).start()
