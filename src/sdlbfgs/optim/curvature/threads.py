"""Runs kernels that release the GIL side by side, on torch's own threads where that can be done.

Torch's OpenMP threads spin for a while after each of its operations, so threads of our own would wait for their cores.
"""

import ctypes
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import torch

_Task = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def side_by_side(calls: Sequence[Callable[[], Any]]) -> list[Any]:
    """Runs the calls at the same time, and returns their results in order."""
    run_on_threads = _openmp()
    if run_on_threads is None:
        futures = [_pool(os.getpid()).submit(call) for call in calls[1:]]
        return [calls[0](), *(future.result() for future in futures)]
    waiting = iter(range(len(calls)))  # all the threads draw from it, since there may be fewer of them than calls
    results = {}
    errors = []

    def work(_: object) -> None:
        try:
            for number in waiting:
                results[number] = calls[number]()
        except BaseException as error:  # ctypes would print it, and go on
            errors.append(error)

    run_on_threads(_Task(work), None, len(calls), 0)
    if errors:
        raise errors[0]
    return [results[number] for number in range(len(calls))]


@cache
def _openmp() -> Any:
    """Returns the function that starts a parallel region in torch's OpenMP library, or None if there is none."""
    try:
        entry = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    entry.argtypes = _Task, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint
    entry.restype = None
    return entry


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Returns this process's pool. Each process has its own, since threads do not survive a fork."""
    return ThreadPoolExecutor(thread_name_prefix="sdlbfgs")
