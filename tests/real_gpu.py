"""A CUDA device, with the counts that the pretend GPU has."""

import warnings
from contextlib import contextmanager
from types import SimpleNamespace

import pytest
import torch


@contextmanager
def real_gpu():
    gpu = SimpleNamespace(device=torch.device("cuda"), accelerator="cuda", waits=0, replays=0)
    replay = torch.cuda.CUDAGraph.replay

    def counted_replay(graph):
        gpu.replays += 1
        replay(graph)

    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings():
        show = warnings.showwarning

        def count_waits(message, *rest, **options):
            if "synchronizing CUDA operation" in str(message):
                gpu.waits += 1
            else:
                show(message, *rest, **options)

        warnings.filterwarnings("always", ".*synchronizing CUDA operation")
        warnings.showwarning = count_waits
        patch.setattr(torch.cuda.CUDAGraph, "replay", counted_replay)
        torch.cuda.set_sync_debug_mode("warn")
        try:
            yield gpu
        finally:
            torch.cuda.set_sync_debug_mode("default")
