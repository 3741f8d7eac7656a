"""Follows Lightning through the user's own training loader, and takes it up again in the middle of an epoch."""

import math
from collections.abc import Iterator
from itertools import islice
from typing import Any

from sdlbfgs.data.passes import OwnLoader, combined, loaders_in, size_of
from sdlbfgs.lightning.examples import Piece, Pieces, transferred
from sdlbfgs.training.loop import internals
from sdlbfgs.training.loop.between_steps import RunCallback
from sdlbfgs.training.loop.course import Course
from sdlbfgs.training.loop.loader import Position
from sdlbfgs.training.storage.loader_state import loader_state, restore_loader_state
from sdlbfgs.training.storage.random_state import random_state, restore_random_state


class OwnBatches(RunCallback):
    """Knows where the run stands in its loader, and how many examples each batch has."""

    def __init__(self, course: Course, loader: OwnLoader) -> None:
        self._course = course
        self._loader = loader
        is_manual = not (course.module.automatic_optimization or course.config.is_own)
        self._groups = (
            _Groups(loader, course) if is_manual and course.config.trainer.accumulate_grad_batches > 1 else None
        )
        self._others: list[Any] = []  # the batches of the present group that Lightning does not get
        self._position = Position(0, 0, 0)
        self._awaited: int | None = None  # the number of the batch that Lightning is reading
        self._examples_in_epoch = 0  # so far, on all ranks
        self._sizes: list[int] = []  # of this rank's present batch, or of each in a group
        self.examples = 0  # of the present batch, on all ranks
        # The state of the generators when this epoch's iterator was made, and when its first batch was read.
        self._starts: list[dict[str, Any]] = []

    @property
    def own_examples(self) -> int:
        """This rank's share of the present batch."""
        return sum(self._sizes) if self._sizes else 1

    def for_trainer(self) -> Any:
        return self._loader.given if self._groups is None else self._groups

    @property
    def batches_in_step(self) -> int:
        course = self._course
        if course.config.is_own:
            return course.module.trainer.accumulate_grad_batches
        return course.method.accumulates if course.module.automatic_optimization else 1

    def begins_step(self, batch_idx: int) -> bool:
        return batch_idx % self.batches_in_step == 0

    def ends_step(self, batch_idx: int) -> bool:
        return (batch_idx + 1) % self.batches_in_step == 0 or self._course.module.trainer.is_last_batch

    def next_examples(self) -> int:
        """Returns the examples of the next step, as far as they can be known before it is read."""
        usual = self._course.method.batch_size
        left = self._loader.size - self._examples_in_epoch
        return left if 0 < left < usual else usual

    def position(self) -> Position:
        epoch, done, total = self._position
        has_ended = done >= self._course.module.trainer.num_training_batches
        return Position(epoch + 1, 0, total) if has_ended else self._position

    def epochs_of(self, steps: int) -> int:
        return math.ceil(steps / self._course.steps_an_epoch) if self._course.steps_an_epoch else 0

    def piece_of(self, batch: Any) -> Piece:
        return self._piece(batch, self._sizes[0])

    def pieces_of(self, batch: Any) -> Pieces:
        if self._course.method.has_own_batches:
            return self._course.train.everything
        pieces = list(map(self._piece, [batch, *self._others], self._sizes))
        return lambda: pieces

    def _piece(self, batch: Any, size: int) -> Piece:
        course = self._course
        is_whole_step = course.method.accumulates == 1 and course.objective.ranks.size == 1
        return course.train.piece(batch, size, 1.0 if is_whole_step else size / course.method.batch_size)

    def note_iteration(self) -> None:
        """Is called just before Lightning makes an iterator, which draws random numbers."""
        self._starts = [self._generators()]

    def on_between_steps(self, trainer: Any) -> None:
        if len(self._starts) == 1:
            self._starts.append(self._generators())

    def await_batch(self, batch_idx: int) -> None:
        """Is called just before Lightning reads a training batch, which counts in the seconds."""
        self._awaited = batch_idx
        self._sizes = [self._loader.batch_size]  # unless the module reads its batches itself, `measure` knows better
        self._course.clock.run()

    def measure(self, batch: Any) -> None:
        """Counts the examples of the batch that was awaited, and of the others in its group."""
        if self._awaited is None:
            return
        first = self._awaited
        if self._groups is not None:
            self._others = self._groups.others.pop(first)
            first *= self._course.method.accumulates
        self._sizes = [size_of(each, index, self._given()) for index, each in enumerate([batch, *self._others], first)]
        self._awaited = None

    def on_train_batch_start(self, trainer: Any, module: Any, batch: Any, batch_idx: int) -> None:
        self._others = [transferred(module, each) for each in self._others]
        self.examples = sum(self._course.objective.ranks.gather(sum(self._sizes)))

    def on_train_batch_end(self, trainer: Any, module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        epoch, _, total = self._position
        self._position = Position(epoch, batch_idx + 1, total + 1)
        self._examples_in_epoch = 0 if trainer.is_last_batch else self._examples_in_epoch + self.examples

    def begin_epoch(self) -> None:
        pass

    def end_epoch(self, trainer: Any) -> None:
        self._awaited = None
        if trainer.is_last_batch or not (trainer.should_stop or trainer.global_step == trainer.max_steps):
            self._position = Position(self._position.epoch + 1, 0, self._position.total)
            self._examples_in_epoch = 0

    def place(self) -> dict[str, Any]:
        return {"position": tuple(self.position()), "examples": self._examples_in_epoch}

    def set_place(self, place: dict[str, Any]) -> None:
        self._position = Position(*place["position"])
        self._examples_in_epoch = place["examples"]

    def rank_state(self) -> dict[str, Any]:
        loaders = loaders_in(self._given())
        own = [each.state_dict() for each in loaders] if all(hasattr(each, "state_dict") for each in loaders) else None
        return {"starts": self._starts, "now": loader_state(self._given()), "own": own}

    def go_on(self, trainer: Any, state: dict[str, Any] | None, has_begun: bool) -> None:
        """Brings the loader to where the run stands, by reading this epoch's batches again unless it has a state."""
        given = self._given()
        done = self._position.done
        if state and state["own"]:
            for loader, own in zip(loaders_in(given), state["own"], strict=True):
                loader.load_state_dict(own)
        if has_begun:
            starts = state["starts"] if state else []
            self._set_generators(starts[:1])
            fetcher = internals.new_iterator(trainer)
            self._set_generators(starts[1:])
            if state and state["own"]:
                fetcher.fetched += done
            else:
                for number in range(done):
                    next(fetcher, None)
                    if self._groups is not None:
                        self._groups.others.pop(number, None)
            self._starts = starts
        if state:
            restore_loader_state(given, state["now"])
        if not has_begun:
            internals.tell_samplers_the_epoch(trainer)

    def begin_anew(self, trainer: Any) -> None:
        """Makes the iterator of a resumed run's first epoch, at the point where an unbroken run makes it."""
        self.note_iteration()
        internals.new_iterator(trainer)

    def _given(self) -> Any:
        """Returns the loaders that Lightning reads, which under `optimizer=own` it may have made itself."""
        trainer = self._course.module.trainer
        is_lightnings = self._course.config.is_own and trainer.train_dataloader is not None
        return trainer.train_dataloader if is_lightnings else self._loader.given

    def _generators(self) -> dict[str, Any]:
        return {"random": random_state(self._course.module.device), "loader": loader_state(self._given())}

    def _set_generators(self, states: list[dict[str, Any]]) -> None:
        for state in states:
            restore_random_state(self._course.module.device, state["random"])
            restore_loader_state(self._given(), state["loader"])


class _Groups:
    """Gives Lightning only the first of a step's batches, since it does not accumulate under manual optimization."""

    def __init__(self, loader: OwnLoader, course: Course) -> None:
        self.others: dict[int, list[Any]] = {}  # by the step's number in its epoch, since Lightning may read ahead
        self._loader = loader
        self._course = course

    def __getattr__(self, name: str) -> Any:
        """Passes on the samplers, to which Lightning tells the epoch."""
        return getattr(vars(self)["_loader"].given if name.endswith("sampler") else None, name)

    def __len__(self) -> int:
        if self._loader.batches is None:
            raise TypeError("The loader has no length.")
        return math.ceil(self._loader.batches / self._course.method.accumulates)

    def __iter__(self) -> Iterator[Any]:
        batches = (batch for batch, _, _ in combined(self._loader.given))
        for number, first in enumerate(batches):
            self.others[number] = list(islice(batches, self._course.method.accumulates - 1))
            yield first
