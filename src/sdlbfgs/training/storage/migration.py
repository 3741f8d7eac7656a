"""Reads a checkpoint of formats 1 to 3, which was not one of Lightning's."""

from typing import Any

from sdlbfgs.run_folder.folder import RUN
from sdlbfgs.training.storage.wrapper import split_off_wrapper


def from_before_format_4(old: dict[str, Any]) -> dict[str, Any]:
    """Returns the checkpoint in the layout of format 4. It keeps its version, since it lacks Lightning's state."""
    config, meter, plan = old["config"], old["meter"], old["plan"]
    warm_start = plan.get("warm_start")
    plan = plan["main"] if warm_start else plan
    draw = plan.get("draw")
    plan = plan["plan"] if draw else plan
    taken = meter["step"] - (warm_start["taken"] if warm_start else 0)  # which only some methods had counted
    weights = old["state_dict"]
    wrapper: dict[str, Any] = {}
    iterate = old["iterate"]
    if "_target_" in config["model"]:
        weights, wrapper = split_off_wrapper(weights)
        iterate = iterate and split_off_wrapper(iterate)[0]
    ranks = [
        {"random": {"torch": states}, "metrics": {}, "epoch_logs": [], "callback_metrics": {}}
        for states in old["random"]
    ]
    run = {
        "config": config,
        "data": old["data"],
        "meter": meter,
        "method": {"taken": taken} | plan,
        "warm_start": warm_start,
        "draw": draw,
        "diagnostics": {},
        "iterate": iterate,
        "odds_slope": old.get("odds_slope"),
        "rows": old["rows"],
        "epoch_has_begun": False,
        "logged": {},
        "ranks": ranks,
        "wrapper": wrapper,
    }
    return {"format_version": old["format_version"], "state_dict": weights, RUN: run}
