"""Measures the most memory that a run has held."""

import re
from contextlib import suppress
from pathlib import Path

import psutil
import torch

_MEGABYTE = 1e6


def reset_peak_memory() -> None:
    """Starts the measure anew, so that a run does not report the peak of an earlier one in its process."""
    with suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")  # Linux's code for the peak of the resident memory
    if torch.cuda.is_initialized():
        torch.cuda.reset_peak_memory_stats()


def peak_megabytes(device: torch.device) -> float:
    """Returns the peak of a GPU's tensors, or else that of the process. Outside Linux, it is the process's size now."""
    if device.type == "cuda":
        return round(torch.cuda.max_memory_allocated(device) / _MEGABYTE, 1)
    size = psutil.Process().memory_info().rss
    with suppress(OSError, IndexError):
        size = 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
    return round(size / _MEGABYTE, 1)
