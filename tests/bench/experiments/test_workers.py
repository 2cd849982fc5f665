import os
from functools import partial
from pathlib import Path

from bir_bench.experiments.workers import Workers


def test_worker_processes_are_handed_only_a_few_tasks_at_a_time():
    numbers = iter(range(100))
    with Workers(2).start() as pool:
        finished = pool.stream("Counting", ((number, int) for number in numbers), 100)
        assert (next(finished)[1], next(numbers)) == (0, 4)
        assert len(list(finished)) == 98


def test_workers_get_one_thread_of_accelerate_and_share_kernels_where_no_folder_is_writable(monkeypatch):
    monkeypatch.setattr("recalibrators.kernels.are_kept_on_disk", lambda: False)
    tasks = {name: partial(os.getenv, name) for name in ("VECLIB_MAXIMUM_THREADS", "NUMBA_CACHE_DIR")}
    with Workers(2).start() as pool:
        variables = dict(pool.run("Asking", tasks))
        assert variables["VECLIB_MAXIMUM_THREADS"] == "1"
        assert Path(variables["NUMBA_CACHE_DIR"]).is_dir()
    assert not Path(variables["NUMBA_CACHE_DIR"]).exists()
