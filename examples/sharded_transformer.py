"""A transformer under FSDP2. Run it again, on any number of ranks, and it goes on from its checkpoint.

torchrun --standalone --nproc-per-node 2 examples/sharded_transformer.py outputs/sharded --steps 100
"""

import argparse
from pathlib import Path
from pydoc_data.topics import topics

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

from sdlbfgs import AutoSOAP

WINDOW, WIDTH, BATCH, TOTAL_STEPS = 32, 64, 24, 400


class Transformer(nn.Module):
    def __init__(self):
        super().__init__()
        self.symbols, self.places = nn.Embedding(128, WIDTH), nn.Embedding(WINDOW, WIDTH)
        self.layers = nn.ModuleList(
            nn.TransformerEncoderLayer(WIDTH, 4, 4 * WIDTH, dropout=0, batch_first=True, norm_first=True)
            for _ in range(2)
        )
        self.head = nn.Sequential(nn.LayerNorm(WIDTH), nn.Linear(WIDTH, 128))

    def forward(self, windows):
        x = self.symbols(windows[:, :-1]) + self.places.weight
        for layer in self.layers:
            x = layer(x, nn.Transformer.generate_square_subsequent_mask(WINDOW, x.device), is_causal=True)
        return nn.functional.cross_entropy(self.head(x).flatten(0, 1), windows[:, 1:].flatten())


def train(folder, steps):
    mesh = init_device_mesh("cuda" if torch.cuda.is_available() else "cpu", (dist.get_world_size(),))
    torch.manual_seed(0)
    model = Transformer()
    for module in (*model.layers, model):
        fully_shard(module, mesh=mesh)
    optimizer = AutoSOAP(model.parameters(), total_steps=TOTAL_STEPS)

    def state(step):
        return dict(zip(("model", "optimizer"), get_state_dict(model, optimizer), strict=True), step=step)

    saved = {"step": 0}
    if (folder / ".metadata").exists():
        dcp.load(saved := state(0), checkpoint_id=folder)
        set_state_dict(model, optimizer, model_state_dict=saved["model"], optim_state_dict=saved["optimizer"])

    windows = torch.tensor(list("".join(topics.values()).encode("ascii", "ignore"))).unfold(0, WINDOW + 1, 1)
    last = min(saved["step"] + steps, TOTAL_STEPS)
    for step in range(saved["step"], last):
        rows = torch.randint(len(windows), (BATCH,), generator=torch.Generator().manual_seed(step))
        optimizer.zero_grad()
        loss = model(windows[rows[dist.get_rank() :: dist.get_world_size()]].to(mesh.device_type))
        loss.backward()
        optimizer.step()
        if dist.get_rank() == 0 and (step + 1) % 20 == 0:
            print(f"step {step + 1}: loss {loss.item():.3f}, step size {optimizer.step_size:.2g}")
    dcp.save(state(last), checkpoint_id=folder)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="of the checkpoint")
    parser.add_argument("--steps", type=int, default=TOTAL_STEPS, help="to take before it saves and stops")
    arguments = parser.parse_args()
    dist.init_process_group("nccl" if torch.cuda.is_available() else "gloo")
    train(arguments.folder, arguments.steps)
    dist.destroy_process_group()
