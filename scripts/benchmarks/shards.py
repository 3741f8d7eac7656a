"""State, processor time and collective calls of a step under FSDP2. Prints the table of docs/scaling.md."""

import os
import sys
import tempfile
import time
from collections import Counter
from functools import partial
from itertools import product
from statistics import mean
from unittest.mock import patch

import torch
import torch.distributed as dist
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.utils._pytree import tree_leaves

from sdlbfgs import AutoSOAP, SdLBFGS, SdLBFGSVR, SSBroyden
from sdlbfgs.models.transformer import Transformer
from sdlbfgs.optim.core.shards import local

WARM_UP, STEPS = 10, 10  # the steps that fill a history, and those that are measured
CLASSES = {
    "torch.optim.AdamW": torch.optim.AdamW,
    "AutoSOAP": AutoSOAP,
    "SdLBFGS": partial(SdLBFGS, history_size=10, delta=10),
    "SdLBFGSVR": partial(SdLBFGSVR, history_size=10, delta=10),
    "SSBroyden": partial(SSBroyden, history_size=10, max_iter=1),
}


def measured(name: str) -> dict[str, float]:
    torch.manual_seed(0)
    model, text, totals = Transformer(8, 128, l2=0, width=256, layers=7, heads=4), torch.randint(128, (4, 9)), Counter()
    if dist.is_initialized():
        fully_shard(model, mesh=init_device_mesh("cpu", (dist.get_world_size(),)))
    optimizer = CLASSES[name](model.parameters())

    def closure() -> torch.Tensor:
        began, before = time.process_time(), totals.copy()
        optimizer.zero_grad()
        (loss := model.loss((text[:, :-1], text[:, 1:]))).backward()
        totals.clear()
        totals.update(before, seconds=began - time.process_time())
        return loss

    def counting(call: str, sent: int):
        original = getattr(dist, call)

        def counted(*arguments, **options):
            totals.update({call: 1, f"{call} bytes": arguments[sent].nbytes})
            return original(*arguments, **options)

        return patch.object(dist, call, counted)

    if hasattr(optimizer, "snapshot"):
        optimizer.snapshot(closure)
    with counting("all_reduce", 0), counting("all_to_all_single", 1):
        for steps in (WARM_UP, STEPS):
            totals.clear()
            began = time.process_time()
            for _ in range(steps):
                optimizer.step(closure)
            totals["seconds"] += time.process_time() - began
    held = sum(local(leaf).nbytes for leaf in tree_leaves(dict(optimizer.state)) if torch.is_tensor(leaf))
    return {key: total / STEPS for key, total in totals.items()} | {"held": held}


def on_a_rank(rank: int, count: int, folder: str) -> None:
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    torch.set_num_threads(1)
    if count > 1:
        dist.init_process_group("gloo", f"file://{folder}/store{count}", rank=rank, world_size=count)
    torch.save({name: measured(name) for name in CLASSES}, f"{folder}/{count}-{rank}.pt")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        runs = {}
        for count in (1, 2, 4):
            torch.multiprocessing.spawn(on_a_rank, (count, folder), count)
            runs[count] = [torch.load(f"{folder}/{count}-{rank}.pt") for rank in range(count)]
    print("| Class | Ranks | State, MB | Share x ranks | Time, ms | Share | All-reduces | Bytes | All-to-alls | MB |")
    print("| --- " * 10 + "|")
    for name, count in product(CLASSES, runs):
        ranks, alone = [Counter(rank[name]) for rank in runs[count]], runs[1][0][name]
        held, seconds = (max(rank[key] for rank in ranks) for key in ("held", "seconds"))
        cells = f"{held / 1e6:.0f}", f"{count * held / alone['held']:.2f}", f"{1e3 * seconds:.0f}"
        units = {"all_reduce": 1, "all_reduce bytes": 1, "all_to_all_single": 1, "all_to_all_single bytes": 1e6}
        calls = (f"{mean(rank[key] for rank in ranks) / unit:.4g}" for key, unit in units.items())
        row = name if count == 1 else "", count, *cells, f"{seconds / alone['seconds']:.2f}", *calls
        print(f"| {' | '.join(map(str, row))} |")
