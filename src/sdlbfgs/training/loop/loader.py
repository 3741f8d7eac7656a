"""The training loader that Lightning gets. It draws the method's batches, and goes on from any step."""

from collections.abc import Iterator
from functools import cached_property
from itertools import chain, tee
from typing import Any

from sdlbfgs.data.lazy import LazyExamples
from sdlbfgs.data.sampler import FIXED_DRAW, Request
from sdlbfgs.lightning.examples import Piece, Pieces
from sdlbfgs.models.custom import copied
from sdlbfgs.training.loop import feed
from sdlbfgs.training.loop.course import Course
from sdlbfgs.training.methods.base import Method


class StepLoader:
    """Yields this rank's batches of one epoch.

    Under automatic optimization Lightning accumulates, and gets each batch of a step. Under manual optimization it
    cannot, so it gets a step's first batch, and the closure adds the others.
    """

    def __init__(self, course: Course) -> None:
        self._course = course
        self._request = Request(slice(0, 1), FIXED_DRAW)  # of the batch that Lightning has now
        self._others: list[tuple[Request, Any]] = []  # the step's batches that Lightning does not get

    @property
    def dataset(self) -> Any:
        """The user's training `Dataset`, or for arrays the numbers of their rows."""
        train = self._course.problem.dataset.train
        return train.source.collator.dataset if isinstance(train, LazyExamples) else range(train.size)

    @property
    def batch_size(self) -> int:
        return self._course.config.batch_size

    @property
    def batches_in_step(self) -> int:
        """The number of batches that Lightning gets for each step."""
        return self._course.method.accumulates if self._course.module.automatic_optimization else 1

    def begins_step(self, batch_idx: int) -> bool:
        return batch_idx % self.batches_in_step == 0

    def ends_step(self, batch_idx: int) -> bool:
        """Tells whether this batch is the last of its step."""
        return (batch_idx + 1) % self.batches_in_step == 0

    def __len__(self) -> int:
        if not self._course.is_built:  # a module may ask in its `setup`
            return max(self._course.problem.dataset.size // self.batch_size, 1)
        return self._course.epoch_length() * self.batches_in_step

    def __iter__(self) -> Iterator[Any]:
        course = self._course
        method = course.method
        steps = self._own_batches() if method.has_own_batches else self._drawn_batches(method)
        for _ in course.steps_of_epoch():
            with course.clock:
                batches = next(steps)
            count = self.batches_in_step
            self._others = batches[count:]
            for request, batch in batches[:count]:
                self._request = request
                yield batch

    def piece_of(self, batch: Any) -> Piece:
        """Returns the piece for the batch that Lightning has now."""
        return self._course.train.piece(self._request, batch)

    def pieces_of(self, batch: Any) -> Pieces:
        """Returns all the examples of the step whose batch Lightning has now."""
        train = self._course.train
        if self._course.method.has_own_batches:
            return train.everything
        pieces = [self.piece_of(batch)]
        for request, other in self._others:
            pieces.append(train.piece(request, train.on_device(other)))
        return lambda: pieces

    def _drawn_batches(self, method: Method) -> Iterator[list[tuple[Request, Any]]]:
        """Yields the batches of each step. The user's workers read ahead, up to the epoch's end."""
        ahead, now = tee(self._requests(method, number) for number in self._course.steps_of_epoch())
        batches = self._course.train.read(chain.from_iterable(ahead))
        for requests in now:
            yield [(request, next(batches)) for request in requests]

    def _requests(self, method: Method, number: int) -> list[Request]:
        """Returns this rank's requests for the method's step of this number."""
        train = self._course.train
        draw, indices = method.sampler.batch(number)
        rows = train.drawn(indices, draw)
        longest = len(rows) if self._course.module.automatic_optimization else feed.CHUNK_SIZE
        requests = []
        batches = rows.tensor_split(method.accumulates) if method.accumulates > 1 else [rows]
        for batch in batches:
            share = train.share(batch, draw, len(batch) / len(rows), longest)
            requests += share or [Request(rows[:1], draw, weight=0.0)]  # Lightning needs a batch on each rank
        return requests

    def _own_batches(self) -> Iterator[list[tuple[Request, Any]]]:
        """Yields the first examples for Lightning's hooks to see, since the closure reads all that it needs itself."""
        request, batch = self._first_examples
        while True:
            yield [(request, batch if self._runs_no_own_hooks else copied(batch))]

    @cached_property
    def _first_examples(self) -> tuple[Request, Any]:
        request = self._course.train.first(self._course.method.sampler.batch_size)
        (batch,) = self._course.train.read([request])
        return request, batch

    @cached_property
    def _runs_no_own_hooks(self) -> bool:
        """Whether no hook of the user's module or data module sees a batch, and might change it in place."""
        problem = self._course.problem
        return not problem.has_own_hooks and problem.dataset.data_module is None
