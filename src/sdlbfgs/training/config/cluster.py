"""Finds who starts a run's ranks, and this process's place among them, by Lightning's cluster environments."""

import os
from importlib import import_module
from typing import Any

from sdlbfgs.errors import UserError


def cluster_environment(devices: int, nodes: int, package: str = "lightning_fabric") -> Any:
    """Returns the environment of a run. One of a single process is its own, whatever job it may be a part of."""
    environments = import_module(f"{package}.plugins.environments")
    if devices * nodes > 1:
        if environments.TorchElasticEnvironment.detect():  # first, since torchrun may itself run under Slurm
            return _checked(environments.TorchElasticEnvironment, devices, nodes)
        if _has_a_task_for_each_rank(devices, nodes) and environments.SLURMEnvironment.detect():
            return _checked(lambda: environments.SLURMEnvironment(auto_requeue=False), devices, nodes)
        for kind in (environments.LSFEnvironment, environments.MPIEnvironment):
            if kind.detect():
                return _checked(kind, devices, nodes)
        if nodes == 1:
            os.environ.pop("NODE_RANK", None)  # or Lightning would count from the ranks of a node that is not there
        elif "SLURM_NODEID" in os.environ and "GROUP_RANK" not in os.environ:
            os.environ.setdefault("NODE_RANK", os.environ["SLURM_NODEID"])
    return environments.LightningEnvironment()


def is_first_process(devices: int, nodes: int) -> bool:
    """Tells whether this process is rank 0, or will start it. That is known before the ranks have met."""
    if devices * nodes == 1:
        return True
    environment = cluster_environment(devices, nodes)
    return environment.node_rank() == 0 and environment.local_rank() == 0


def _has_a_task_for_each_rank(devices: int, nodes: int) -> bool:
    """Tells whether `srun` has started the ranks. If it has started one task a node, that task starts them."""
    is_batch_script = os.environ.get("ENVIRONMENT") == "BATCH" and "SLURM_STEP_ID" not in os.environ
    tasks = int(os.environ.get("SLURM_NTASKS") or 1)
    return not is_batch_script and "LOCAL_RANK" not in os.environ and tasks > 1 and (tasks != nodes or devices == 1)


def _checked(make: Any, devices: int, nodes: int) -> Any:
    """Returns the environment, and refuses one that has started another number of processes than the run has ranks."""
    try:
        environment = make()
        if environment.world_size() != devices * nodes:
            raise ValueError(f"The job has {environment.world_size()} processes, and the run {devices * nodes} ranks.")
        environment.validate_settings(devices, nodes)
    except (RuntimeError, ValueError) as error:
        reason = " ".join(str(error).split())
        raise UserError(
            f"{reason} Make trainer.devices the processes on a node, and trainer.num_nodes the nodes."
        ) from error
    return environment
