"""Reads and collates the user's examples, in the workers that their `DataLoader` asks for.

It serves the reads by an example's number. Each example is read under a seed made of the run's seed, the draw and its
place. So its augmentation is new in each draw, and does not depend on the process that reads it or on what was read
before. That keeps a resumed run equal to an unbroken one, and several ranks equal to one.
"""

import os
import random
import signal
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, Subset, default_collate, get_worker_info

from sdlbfgs.errors import UserError, reason_and_place

Order = tuple[list[int], int]  # the rows of one batch, and its draw
_WORKER_KEYS = ("num_workers", "prefetch_factor", "multiprocessing_context", "timeout", "pin_memory")


def seed_numpy_and_python(seed: int) -> None:
    """Seeds the global generators of NumPy and of Python."""
    np.random.seed(seed % 2**32)
    random.seed(seed)


def underlying(dataset: Any) -> Any:
    """Returns the dataset that holds the examples, under any `Subset`s."""
    return underlying(dataset.dataset) if isinstance(dataset, Subset) else dataset


class Collator:
    """Turns the rows of the user's dataset into a batch. A `DataLoader` takes it for a dataset of whole batches."""

    def __init__(self, dataset: Any, collate: Callable[[Any], Any] | None, seed: int) -> None:
        self.dataset = dataset
        self.collate = collate or default_collate
        self._seed = seed
        self._in_bulk = all(getattr(each, "__getitems__", None) for each in (dataset, underlying(dataset)))
        self._default_dtype = torch.get_default_dtype()

    def __getitem__(self, order: Order) -> Any:
        """Returns the batch. An error is returned too, since a worker would add a traceback to one that is raised."""
        rows, draw = order
        with _apart_from_training(self._default_dtype), torch.no_grad():
            try:
                items = self._items(rows, draw)
            except UserError as error:
                return UserError(str(error))
            try:
                return self.collate(items)
            except Exception as error:
                reason = reason_and_place(error)
                return UserError(f"The examples cannot be collated ({reason}). Give a DataLoader whose collate_fn can.")

    def _items(self, rows: list[int], draw: int) -> Any:
        if self._in_bulk:
            with self._reading(rows[0], draw, f"The batch that begins with example {rows[0]}"):
                return self.dataset.__getitems__(rows)
        items = []
        for row in rows:
            with self._reading(row, draw, f"Example {row}"):
                items.append(self.dataset[row])
        return items

    @contextmanager
    def _reading(self, row: int, draw: int, subject: str) -> Iterator[None]:
        seed = hash((self._seed, draw, row))
        torch.default_generator.manual_seed(seed)
        seed_numpy_and_python(seed)
        try:
            yield
        except Exception as error:
            raise UserError(f"{subject} cannot be read ({reason_and_place(error)}). Mend it.") from error


class Source:
    """One of the user's datasets, with the workers that read it.

    If there are workers, they read every example. A dataset may open a file at its first read, and workers that were
    forked after that would share the file's position.
    """

    def __init__(self, collator: Collator, template: DataLoader | None) -> None:
        """Takes the settings for the workers from `template`, which is the user's loader."""
        self.collator = collator
        self._template = template if template is not None and template.num_workers else None
        self._idle: list[DataLoader] = []  # with workers that are still alive

    def read(self, orders: Iterable[Order]) -> Iterator[Any]:
        """Yields one batch for each order. It may work ahead."""
        batches = map(self.collator.__getitem__, orders) if self._template is None else self._read_in_workers(orders)
        for batch in batches:
            if isinstance(batch, UserError):
                raise batch
            yield batch

    def close(self) -> None:
        """Ends the workers that were kept for the next read."""
        self._idle.clear()

    def _read_in_workers(self, orders: Iterable[Order]) -> Iterator[Any]:
        assert self._template is not None
        is_single = isinstance(orders, list) and len(orders) == 1  # and so not worth new workers
        keeps_workers = self._template.persistent_workers or is_single
        can_reuse = keeps_workers and self._idle
        loader: Any = self._idle.pop() if can_reuse else self._new_loader(self._template, keeps_workers)
        loader.sampler.orders = orders
        # torch's warnings on the number of workers were given for the user's own loader already.
        with warnings.catch_warnings(action="ignore"), holding_sigterm():
            batches = iter(loader)
        try:
            yield from batches
        finally:
            if keeps_workers:
                self._idle.append(loader)

    def _new_loader(self, template: DataLoader, persistent: bool) -> DataLoader:
        dataset: Any = self.collator
        with warnings.catch_warnings(action="ignore"):
            return DataLoader(
                dataset,
                batch_size=None,
                sampler=_Orders(),
                collate_fn=_unchanged,
                worker_init_fn=worker_start(template.worker_init_fn),
                persistent_workers=persistent,
                generator=torch.Generator(),
                **{key: getattr(template, key) for key in _WORKER_KEYS},
            )


class _Orders:
    """A sampler whose orders can be replaced, so that a loader's workers can serve one read after another."""

    orders: Iterable[Order] = ()

    def __iter__(self) -> Iterator[Order]:
        return iter(self.orders)


def worker_start(users_own: Callable[[int], None] | None) -> Callable[[int], None]:
    """Returns a `worker_init_fn` that prepares a worker for this run, and then calls the user's own."""
    return partial(_start_worker, os.getpid(), users_own)


def survive_signals(loader: Any) -> Any:
    """Keeps the workers of a user's loader alive when all of a job's processes are told to stop. Returns the loader."""
    has_workers = isinstance(loader, DataLoader) and loader.num_workers
    if has_workers and getattr(loader.worker_init_fn, "func", None) is not _start_worker:
        loader.worker_init_fn = worker_start(loader.worker_init_fn)
    return loader


def _start_worker(run_id: int, users_own: Callable[[int], None] | None, number: int) -> None:
    _outlive_signals(run_id)
    info = get_worker_info()
    if info is not None and isinstance(info.dataset, Collator):
        object.__setattr__(info, "dataset", info.dataset.dataset)  # where torch promises the user their own dataset
    if users_own:
        users_own(number)


def _outlive_signals(run_id: int) -> None:
    """Keeps this worker alive when all of a job's processes are told to stop, so that the run can end its step."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if not hasattr(signal, "sigwaitinfo"):  # macOS cannot tell who sent a signal
        os.setpgid(0, 0)
        return

    def obey_only_the_run() -> None:
        while signal.sigwaitinfo([signal.SIGTERM]).si_pid != run_id:
            pass
        os._exit(0)

    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
    threading.Thread(target=obey_only_the_run, daemon=True).start()


@contextmanager
def holding_sigterm() -> Iterator[None]:
    """Holds SIGTERM back. A worker that starts inside inherits that, and so is safe before its own code runs."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM] if hasattr(signal, "sigwaitinfo") else [])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextmanager
def _apart_from_training(dtype: torch.dtype) -> Iterator[None]:
    """Keeps the random state, and sets the default dtype, which Lightning changes within a step."""
    torch_state = torch.get_rng_state()
    numpy_state = np.random.get_state()
    python_state = random.getstate()
    outer_dtype = torch.get_default_dtype()
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(outer_dtype)
        torch.set_rng_state(torch_state)
        np.random.set_state(numpy_state)
        random.setstate(python_state)


def _unchanged(batch: Any) -> Any:
    return batch
