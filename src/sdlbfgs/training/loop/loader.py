"""The training loader that Lightning gets. It draws the method's batches, and goes on from any step."""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import chain, tee
from typing import Any, NamedTuple

from sdlbfgs.data.lazy import LazyExamples
from sdlbfgs.data.sampler import FIXED_DRAW, Request
from sdlbfgs.lightning.examples import Piece, Pieces
from sdlbfgs.models.custom import copied
from sdlbfgs.training.loop import feed, internals
from sdlbfgs.training.loop.course import Course
from sdlbfgs.training.methods.base import Method


class Position(NamedTuple):
    """Says where a run stands between two steps."""

    epoch: int
    done: int  # batches of this epoch
    total: int  # batches of all epochs


class StepLoader:
    """Yields this rank's batches of one epoch.

    Under automatic optimization Lightning accumulates, and gets each batch of a step. Under manual optimization it
    cannot, so it gets a step's first batch, and the closure adds the others.
    """

    def __init__(self, course: Course) -> None:
        self._course = course
        self._request = Request(slice(0, 1), FIXED_DRAW)  # of the batch that Lightning has now
        self._others: list[tuple[Request, Any]] = []  # the step's batches that Lightning does not get
        self._method_of_epoch: Any = None
        self._steps_after_epoch = 0  # that its method will have taken

    @property
    def dataset(self) -> Any:
        """The user's training `Dataset`, or for arrays the numbers of their rows."""
        train = self._course.problem.dataset.train
        return train.source.collator.dataset if isinstance(train, LazyExamples) else range(train.size)

    @property
    def batch_size(self) -> int:
        return self._course.problem.batch_size

    @property
    def examples(self) -> int:
        """The examples of the present batch, on all ranks."""
        return self._course.method.batch_size // self.batches_in_step

    @property
    def own_examples(self) -> int:
        """This rank's share of those."""
        return sum(span.stop - span.start for span in self._course.objective.ranks.spans(self.examples, self.examples))

    def for_trainer(self) -> "StepLoader":
        return self

    def next_examples(self) -> int:
        return self._course.method.batch_size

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
            return self._course.steps_an_epoch * self._course.config.trainer.accumulate_grad_batches
        method = self._course.method  # only the warm start's last epoch may be shorter than a pass
        return (self._steps_of_epoch().stop - method.taken) * self.batches_in_step + self.position().done

    def position(self) -> Position:
        course = self._course
        epoch, step = divmod(course.method.taken, course.method.sampler.batches_per_pass)
        if course.method is course.main:
            epoch += self.epochs_of(course.warm_steps)
        return Position(epoch, step * self.batches_in_step, course.meter.step * self.batches_in_step)

    def epochs_of(self, steps: int) -> int:
        """Returns how many epochs a run of so many steps begins."""
        course = self._course
        warm = min(steps, course.warm_steps)
        warm_epochs = math.ceil(warm / course.warm_start.sampler.batches_per_pass) if course.warm_start else 0
        return warm_epochs + math.ceil((steps - warm) / course.main.sampler.batches_per_pass)

    def begin_epoch(self) -> None:
        self._method_of_epoch = self._course.method
        self._steps_after_epoch = self._steps_of_epoch().stop

    def end_epoch(self, trainer: Any) -> None:
        if trainer.should_stop or trainer.global_step == trainer.max_steps:
            return
        # If a hook has skipped the rest of the epoch, the next one must still begin with a new pass.
        self._method_of_epoch.taken = self._steps_after_epoch
        if len(self) != trainer.num_training_batches:
            internals.reload_training_loader(trainer)

    # The method's count of steps is all the state that there is.

    def place(self) -> None:
        pass

    def set_place(self, place: Any) -> None:
        pass

    def rank_state(self) -> None:
        pass

    def go_on(self, trainer: Any, state: Any, has_begun: bool) -> None:
        pass

    def begin_anew(self, trainer: Any) -> None:
        pass

    def _steps_of_epoch(self) -> range:
        """Returns the numbers of the present method's steps, from the next to the last of this epoch."""
        course = self._course
        method = course.method
        per_epoch = method.sampler.batches_per_pass
        end = (method.taken // per_epoch + 1) * per_epoch
        return range(method.taken, end if method is course.main else min(end, course.warm_steps))

    def __iter__(self) -> Iterator[Any]:
        course = self._course
        method = course.method
        steps = self._own_batches() if method.has_own_batches else self._drawn_batches(method)
        for _ in self._steps_of_epoch():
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
        ahead, now = tee(self._requests(method, number) for number in self._steps_of_epoch())
        batches = self._course.train.read(chain.from_iterable(ahead))
        for requests in now:
            yield [(request, next(batches)) for request in requests]

    def _requests(self, method: Method, number: int) -> list[Request]:
        """Returns this rank's requests for the method's step of this number."""
        train = self._course.train
        draw, indices = method.sampler.batch(number)
        rows = train.drawn(indices, draw)
        longest = (
            len(rows) if self._course.module.automatic_optimization or self._course.config.is_own else feed.CHUNK_SIZE
        )
        requests: list[Request] = []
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
        request = self._course.train.first(self._course.method.batch_size)
        (batch,) = self._course.train.read([request])
        return request, batch

    @cached_property
    def _runs_no_own_hooks(self) -> bool:
        """Whether no hook of the user's module or data module sees a batch, and might change it in place."""
        problem = self._course.problem
        return not problem.has_own_hooks and problem.dataset.data_module is None
