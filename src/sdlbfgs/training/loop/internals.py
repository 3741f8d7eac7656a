"""The few things that a run needs of Lightning's `Trainer`, and for which Lightning has no public name."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from importlib import import_module
from typing import Any

from lightning_fabric.utilities.data import _set_sampler_epoch
from torch import nn

from sdlbfgs.data.data_modules import own_methods
from sdlbfgs.data.workers import survive_signals
from sdlbfgs.training.config.packages import lightning_of

NEVER = 2**62  # batches between two validations
_LOG_OPTIONS = ("prog_bar", "logger", "on_step", "on_epoch", "reduce_fx", "add_dataloader_idx", "metric_attribute")


def leave_signals_alone(trainer: Any) -> None:
    """Keeps Lightning from putting in its handler for SIGTERM, which exits with 0 and saves nothing."""
    trainer._signal_connector.register_signal_handlers = lambda: None


def call_before_each_batch(trainer: Any, hook: Callable[[int], None]) -> None:
    """Calls the hook with a training batch's index before the batch is read. It may set `trainer.should_stop`."""
    loop = trainer.fit_loop.epoch_loop
    advance = loop.advance

    def advance_after_hook(data_fetcher: Any) -> None:
        hook(loop.batch_idx + 1)
        if trainer.should_stop and trainer.fit_loop._can_stop_early:
            raise StopIteration
        advance(data_fetcher)

    loop.advance = advance_after_hook


def show_each_batch(trainer: Any, look: Callable[[Any], None]) -> None:
    """Shows each batch as its loader gave it, before any hook of the user's has changed it."""
    convert = trainer.precision_plugin.convert_input

    def look_and_convert(batch: Any) -> Any:
        look(batch)
        return convert(batch)

    trainer.precision_plugin.convert_input = look_and_convert


def call_before_iterating(trainer: Any, hook: Callable[[], None]) -> None:
    """Calls the hook before Lightning makes an iterator of the training loader, for the first epoch or a later one."""
    loop = trainer.fit_loop.epoch_loop
    on_run_start = loop.on_run_start
    load_states = trainer.fit_loop._load_combined_loader_states  # it is the last thing before the first

    def start_after_hook(data_fetcher: Any) -> None:
        if trainer.current_epoch:
            hook()
        on_run_start(data_fetcher)

    def load_and_call() -> None:
        load_states()
        hook()

    loop.on_run_start = start_after_hook
    trainer.fit_loop._load_combined_loader_states = load_and_call


def new_iterator(trainer: Any) -> Any:
    """Has Lightning read the training loader from its start, and returns what it reads the batches from."""
    return iter(trainer.fit_loop._data_fetcher)


def tell_samplers_the_epoch(trainer: Any) -> None:
    for loader in trainer.fit_loop._combined_loader.flattened:
        _set_sampler_epoch(loader, trainer.current_epoch)


def keep_workers_alive(trainer: Any) -> None:
    """Lets the workers of each loader that Lightning gets outlive a signal, so that the run can end its step."""
    process = trainer.strategy.process_dataloader
    trainer.strategy.process_dataloader = lambda loader: survive_signals(process(loader))


def stop_at_once(trainer: Any) -> None:
    """Stops the trainer, whatever least number of epochs or steps it was given."""
    trainer.should_stop = True
    trainer.fit_loop.min_epochs = 0
    trainer.fit_loop.epoch_loop.min_steps = None


def end_restart(trainer: Any) -> None:
    """Keeps Lightning from its own repairs after a restart, which suit checkpoints from within a step's hooks."""
    trainer.fit_loop.restarting = False


def optimizers_and_schedulers(module: Any) -> tuple[list[Any], list[Any]]:
    """Calls the module's `configure_optimizers`, and reads its result as Lightning does."""
    result = module.configure_optimizers()
    if result is None:
        return [], []
    read = import_module(f"{lightning_of(module).__name__}.core.optimizer")._configure_optimizers
    optimizers, schedulers, _ = read(result)
    return optimizers, [each["scheduler"] if isinstance(each, dict) else each for each in schedulers]


@contextmanager
def some_length(trainer: Any, steps: int) -> Iterator[None]:
    """Gives a trainer that has no limit on its steps this one, for a while."""
    loop = trainer.fit_loop.epoch_loop
    limit = loop.max_steps
    loop.max_steps = steps if limit < 0 else limit
    try:
        yield
    finally:
        loop.max_steps = limit


@contextmanager
def in_stage(trainer: Any, name: str) -> Iterator[None]:
    """Lets the trainer say that it is "training" or "validating"."""
    stage = trainer.state.stage
    setattr(trainer, name, True)
    try:
        yield
    finally:
        trainer.state.stage = stage


def set_up_already(data_module: Any) -> None:
    """Has Lightning's next calls of `prepare_data` and `setup` do nothing, since the run has made them."""

    def use_their_own_again(*_: Any, **__: Any) -> None:
        del data_module.prepare_data, data_module.setup  # only one rank prepares, but all must agree that it does

    data_module.prepare_data = lambda: None
    data_module.setup = use_their_own_again


def trim_each_step(trainer: Any) -> None:
    """Spares Lightning two things that it repeats to no effect in each step, and that show where a step is small."""
    loop = trainer.fit_loop.epoch_loop
    if "batch_idx" in loop._build_kwargs({}, None, 0):  # it would inspect the signature of `training_step` each time
        loop._build_kwargs = lambda _, batch, batch_idx: {"batch": batch, "batch_idx": batch_idx}
    if type(trainer.profiler).__name__ == "PassThroughProfiler":  # it would make a generator round each hook
        nothing = nullcontext()
        trainer.profiler.profile = lambda name: nothing


def leave_to_the_run(trainer: Any) -> None:
    """Keeps the strategy from two things that a run does itself.

    The objective adds up the ranks' gradients, each by its weight, so it needs no wrapper of DDP's. A method saves its
    optimizer with the rest of its state, so a checkpoint needs no second copy.
    """
    trainer.strategy.configure_ddp = lambda: None
    trainer.strategy.optimizer_state = lambda optimizer: {}


def leave_batches_in_place(trainer: Any) -> None:
    """Spares Lightning its search through each batch for tensors to move, where they lie on the device already."""
    trainer.strategy.batch_to_device = _unchanged
    trainer.lightning_module._on_before_batch_transfer = _unchanged


def _unchanged(batch: Any, *_: Any, **__: Any) -> Any:
    return batch


def attach_data_module(trainer: Any, data_module: Any) -> None:
    """Gives the trainer a data module that is already set up, for its hooks and its state but not its loaders."""
    trainer.datamodule = data_module
    data_module.trainer = trainer
    # Lightning's own search for overridden hooks fails on a data module from the other of its two packages.
    hooks = own_methods(data_module)
    selector = trainer._data_connector._datahook_selector
    selector.get_instance = lambda hook: data_module if hook in hooks else trainer.lightning_module


def reload_training_loader(trainer: Any) -> None:
    """Makes Lightning ask for the loader's length again, before the next epoch."""
    trainer.fit_loop._combined_loader = None


def run_step_hooks(trainer: Any, optimizer: Any) -> None:
    """Calls `on_before_optimizer_step` and clips, as Lightning does after each call of a closure."""
    trainer.precision_plugin._after_closure(trainer.lightning_module, optimizer)


@contextmanager
def as_training_step(module: Any) -> Iterator[None]:
    """Lets `self.log` work inside, as it does in a `training_step` that Lightning has called."""
    outer = module._current_fx_name
    module._current_fx_name = "training_step"
    try:
        yield
    finally:
        module._current_fx_name = outer


def validate_after_this_batch(trainer: Any, is_due: bool) -> None:
    """Tells Lightning whether to validate when the present training batch ends."""
    trainer.fit_loop.epoch_loop._should_check_val_fx = lambda _: is_due or trainer.should_stop


def wrap_validation(trainer: Any, context: Callable[[], AbstractContextManager]) -> None:
    """Puts each validation into a context. No hook comes early enough, since starting a loader draws random numbers."""
    loop = trainer.fit_loop.epoch_loop.val_loop
    run = loop.run

    def run_in_context() -> Any:
        with context():
            return run()

    loop.run = run_in_context


def validate_after_training(trainer: Any) -> None:
    """Runs one more validation, in the epoch of the last step, though Lightning has counted that epoch as done."""
    epochs = trainer.fit_loop.epoch_progress.current
    epochs.completed -= 1
    trainer.validating = True
    try:
        trainer.fit_loop.epoch_loop.val_loop.run()
    finally:
        trainer.training = True
        epochs.completed += 1


def sanity_check_logs(trainer: Any, kind: str) -> dict[str, Any]:
    """Returns the values of kind "log" or "callback" for all loaders, which Lightning gathers only later."""
    results = trainer.fit_loop.epoch_loop.val_loop._results
    values: dict[str, Any] = {}
    for loader in (*range(len(trainer.num_val_batches)), None):
        results.dataloader_idx = loader
        values |= results.metrics(on_step=False)[kind]
    return values


def set_progress(trainer: Any, epoch: int, batch_in_epoch: int, batches: int, steps: int) -> None:
    """Sets all the counters to a point between two steps, from which Lightning goes on with `on_train_epoch_start`."""
    state = trainer.fit_loop.state_dict()

    def set_counts(progress: dict[str, Any], total: int, current: int) -> None:
        progress["total"] = dict.fromkeys(progress["total"], total)
        progress["current"] = dict.fromkeys(progress["current"], current)

    set_counts(state["epoch_progress"], epoch, epoch)
    for tracker in state["epoch_progress"].values():
        tracker["ready"] += 1
    set_counts(state["epoch_loop.batch_progress"], batches, batch_in_epoch)
    set_counts(state["epoch_loop.automatic_optimization.optim_progress"]["optimizer"]["step"], steps, steps)
    set_counts(state["epoch_loop.manual_optimization.optim_step_progress"], steps, steps)
    state["epoch_loop.state_dict"]["_batches_that_stepped"] = steps
    trainer.fit_loop.load_state_dict(state)


def epoch_logs(trainer: Any) -> list[dict[str, Any]]:
    """Returns what `self.log` has gathered for the end of this training epoch, which Lightning does not save."""
    entries = []
    for result in trainer.fit_loop.epoch_loop._results.values():
        meta = result.meta
        if meta.on_epoch and not result.has_reset:
            options = {name: getattr(meta, name) for name in _LOG_OPTIONS} | {"reduce_fx": meta.reduce_fx.__name__}
            sums = dict(result.metric_state)
            entries.append({"fx": meta.fx, "name": meta.name, "syncs": meta.sync.should, "sums": sums, **options})
    return entries


def restore_epoch_logs(trainer: Any, entries: list[dict[str, Any]]) -> None:
    """Gives Lightning back what `epoch_logs` returned, by logging each name once and then setting its sums."""
    module: nn.Module = trainer.lightning_module
    results = trainer.fit_loop.epoch_loop._results
    for entry in entries:
        sums = {name: value.to(trainer.strategy.root_device) for name, value in entry["sums"].items()}
        value = sums["value"] if sums else module.get_submodule(entry["metric_attribute"])
        options = {name: entry[name] for name in _LOG_OPTIONS}
        syncs = entry["syncs"] and trainer.world_size > 1
        results.log(entry["fx"], entry["name"], value, sync_dist=syncs, sync_dist_fn=trainer.strategy.reduce, **options)
        vars(results[f"{entry['fx']}.{entry['name']}"]).update(sums)
    if entries:
        trainer._logger_connector._first_loop_iter = False  # or the next batch would count as the epoch's first
