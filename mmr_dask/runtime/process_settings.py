"""Settings for a process that is ours alone. The Python functions leave their caller's process as it is."""

import ctypes
import gc
import os
import signal
import threading

_MEBIBYTE = 1 << 20
# glibc's numbers for its settings. By default it hands large arrays back to the kernel as soon as they are freed,
# and each new one then costs a page fault for every 4 kB.
_TRIM_THRESHOLD = -1
_TOP_PAD = -2
_MMAP_THRESHOLD = -3
_MALLOC = {_TRIM_THRESHOLD: 128 * _MEBIBYTE, _TOP_PAD: 64 * _MEBIBYTE, _MMAP_THRESHOLD: 32 * _MEBIBYTE}
_AMPLE_TASK = 320 * _MEBIBYTE  # with so much for each, a thread may keep all that _MALLOC lets it

_is_ours = threading.Event()


def tune_process() -> None:
    """Set this process's BLAS threads, garbage collector and allocator for work on large arrays."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin, and nothing here uses it
    gc.set_threshold(50_000)  # importing and compiling make many objects and little garbage
    _is_ours.set()
    fit_allocator(_AMPLE_TASK)


def fit_allocator(task_memory: int) -> None:
    """In a process that was tuned, let each thread keep freed memory only in proportion to what a task may use."""
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None)
    if mallopt and _is_ours.is_set():
        for setting, value in _MALLOC.items():
            mallopt(setting, value * min(task_memory, _AMPLE_TASK) // _AMPLE_TASK)


def dask_setup(worker: object) -> None:
    """Tune a local worker's process. Dask calls this in each, also in one that replaces another."""
    tune_process()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the whole group, and the client closes the workers
