"""Brings a checkpoint of an earlier format into the present one. The run then goes on under today's code."""

from collections import OrderedDict
from typing import Any

import pytorch_lightning

from sdlbfgs.notices import say
from sdlbfgs.run_folder.columns import LOGGED, OF_HELD_OUT_STEPS, OWN_COLUMNS
from sdlbfgs.run_folder.folder import RUN

Checkpoint = dict[str, Any]
Weights = dict[str, Any]
WRAPPED = "module."  # the attribute in which `CustomModel` and `Pinn` hold the user's module
_COMPILED = "_orig_mod."
_SVM_LOSS_SLOPE = 2.0  # the SVM's loss is a sigmoid of twice the margin


def split_off_wrapper(weights: Weights) -> tuple[Weights, Weights]:
    """Returns the weights of the user's module under its own names, and the others, such as those of a loss.

    A plain module is trained inside one of ours, but its checkpoint should load into the module itself.
    """
    own = {name.removeprefix(WRAPPED): value for name, value in weights.items() if name.startswith(WRAPPED)}
    others = {name: value for name, value in weights.items() if not name.startswith(WRAPPED)}
    return own, others


def with_wrapper(own: Weights, others: Weights) -> Weights:
    """Joins the two parts that `split_off_wrapper` returns."""
    return {WRAPPED + name: value for name, value in own.items()} | others


def migrated(checkpoint: Checkpoint) -> Checkpoint:
    version = checkpoint["format_version"]
    if version < 4:
        checkpoint = _to_format_4(checkpoint)
    if version < 5 and "config" in checkpoint.get(RUN, {}):
        _to_format_5(checkpoint)
    return checkpoint


def fit_to_module(checkpoint: Checkpoint, module: Any) -> None:
    """Makes the changes for which the migration needs the module."""
    run = checkpoint[RUN]
    if run.pop("lacks_hooks_state", False):
        module.on_load_checkpoint = _load_nothing
    if getattr(module, "_compiler_ctx", None):  # it used to be trained inside torch's wrapper
        weights = checkpoint["state_dict"]
        checkpoint["state_dict"] = OrderedDict((name.removeprefix(_COMPILED), weights[name]) for name in weights)


def fit_to_data(data: dict[str, Any], checksum: int) -> None:
    """Lets a run go on with today's reading of a file that its release may have misread."""
    if data.pop("may_be_misread", False) and data["checksum"] != checksum:
        data["checksum"] = checksum
        say(
            "Warning: the file has changed, or the release that began this run read other examples from it. The run "
            "goes on with these, so its test rows may have been trained on. Start a new run to get a fair test."
        )


def stored_groups(groups: list[Any], module: Any) -> list[list[int]]:
    """Returns the numbers of each group's parameters. An earlier optimizer had one group, which its format names."""
    parameters = list(module.parameters())
    kinds = {"all": range(len(parameters)), "trained": [k for k, each in enumerate(parameters) if each.requires_grad]}
    return [list(kinds[group]) if isinstance(group, str) else group for group in groups]


def _load_nothing(checkpoint: Checkpoint) -> None:
    pass


def _to_format_5(checkpoint: Checkpoint) -> None:
    run = checkpoint[RUN]
    data = run["data"]
    config = run["config"]
    if "_target_" in config["dataset"]:
        data["checksum"] = None  # it was of other parts of the data
    preprocessing = {"sparse_scaling": None} | data["preprocessing"]
    preprocessing["target_scale"] = preprocessing.pop("amounts", None)
    (preprocessing["columns"] or {}).pop("loose", None)
    data["preprocessing"] = preprocessing
    data["may_be_misread"] = preprocessing["hints"].pop("rules", 1) < 4 and config["dataset"].get("name") == "file"
    data["model_arguments"].pop("by_training_step", None)
    config["budget"] = {"seconds": None, "epochs": None} | config["budget"]
    steps = run["meter"]["step"]
    run["groups"] = ["all" if data.pop("first_format", 3) >= 4 else "trained"]
    # A user's loader goes on from the start of the epoch, since the run drew the batches itself.
    run["batches"] = {"position": (checkpoint["epoch"], 0, steps), "examples": 0}
    run["logged"] = {_own_name(name): value for name, value in run["logged"].items()}
    run |= {"has_ended": False, "is_over": False, "answer_note": "", "rates": [], "is_trained": [], "skipped": 0}
    run["losses"] = (0.0, 0)
    for state in (run["method"], run["warm_start"] or {}):
        state["ratios"] = [1.0]
    for rank in run["ranks"]:
        metrics = {name: value for name, value in rank["callback_metrics"].items() if name not in OWN_COLUMNS}
        rank |= {"attributes": {}, "gradients": [], "loader": None, "callback_metrics": metrics}


def _own_name(column: str) -> str:
    return column.removeprefix(LOGGED) if column.removeprefix(LOGGED) in OF_HELD_OUT_STEPS else column


def _to_format_4(old: dict[str, Any]) -> Checkpoint:
    """Returns a checkpoint of formats 1 to 3 in the layout of format 4. It had none of Lightning's state."""
    # The method's state was nested in that of the random draw, and that in the warm start's, if the run had them.
    method = old["plan"]
    warm_start = method.get("warm_start")
    if warm_start:
        method = method["main"]
    draw = method.get("draw")
    if draw:
        method = method["plan"]
    if "solver" in method:  # format 2 saved SSBroyden's solver without the optimizer round it
        solver = method["solver"]
        method = {"solver": solver, "start": solver["checks"][1] if solver["search"] else None}
    elif method.get("known"):  # L-BFGS saved its start under other names
        method = method | {"start": method["known"] | {"objective": method["known"]["value"]}}
    warm_steps = warm_start["taken"] if warm_start else 0
    taken = old["meter"]["step"] - warm_steps  # only some methods had counted their own steps

    weights = old["state_dict"]
    wrapper: Weights = {}
    iterate = old["iterate"]
    if "_target_" in old["config"]["model"]:
        weights, wrapper = split_off_wrapper(weights)
        if iterate:
            iterate, _ = split_off_wrapper(iterate)
    ranks = [
        {"random": {"torch": states}, "metrics": {}, "epoch_logs": [], "callback_metrics": {}}
        for states in old["random"]
    ]
    run = {
        "config": old["config"],
        "data": old["data"],
        "meter": old["meter"],
        "method": {"taken": taken, "start": None} | method,
        "warm_start": warm_start,
        "draw": draw,
        "diagnostics": {},
        "iterate": iterate,
        "odds_slope": old.get("odds_slope", _SVM_LOSS_SLOPE),  # format 1 had no calibration
        "rows": old["rows"],
        "epoch_has_begun": False,
        "logged": {},
        "ranks": ranks,
        "wrapper": wrapper,
        "lacks_hooks_state": True,
    }
    lightnings = {"pytorch-lightning_version": pytorch_lightning.__version__, "epoch": 0, "global_step": 0}
    return lightnings | {"optimizer_states": [], "lr_schedulers": [], "state_dict": weights, RUN: run}
