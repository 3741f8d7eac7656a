import os
import signal

import numpy as np
import psutil
import pytest
import torch
from own_loaders import SEEN, Listed, Module, Points
from running import Command
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, RandomSampler, Sampler, WeightedRandomSampler, default_collate

from sdlbfgs.data.user_samplers import selection_of
from sdlbfgs.run_folder.folder import RunFolder
from sdlbfgs.training.loop import feed

BASE = (
    "dataset=custom model=custom model._target_=own_loaders.Module optimizer=adam batch_size=10 evaluations=1 "
    "trainer.precision=64-true wandb.mode=disabled"
)
DATA = "dataset._target_=own_loaders."


def seen_rows():
    return torch.cat(SEEN)[:, 3].mul(1000).round().long()


def weighted_objective(module):
    batch = default_collate([Points(110, form="dict")[k] for k in range(100)])
    losses = 3 * cross_entropy(module(batch["x"]), batch["y"], reduction="none")
    return (losses * torch.tensor([9.0, *[1] * 9]).repeat(10)).sum() / 180


@pytest.mark.parametrize("in_batches", [False, True])
def test_a_sampler_of_the_users_own_keeps_its_rows_and_their_order(run, in_batches):
    SEEN.clear()
    run(f"{DATA}split_by_own_samplers +dataset.in_batches={in_batches} budget.passes=1", BASE)
    assert seen_rows().tolist() == list(range(10, 50) if in_batches else range(49, 9, -1))


@pytest.mark.parametrize("optimizer", ["adam", "sdlbfgs_auto"])
def test_batches_follow_a_weighted_sampler(run, optimizer):
    SEEN.clear()
    run(f"{DATA}weighted optimizer={optimizer} budget.passes=4", BASE)
    assert seen_rows().max() < 100
    assert (seen_rows() % 10 == 0).double().mean() == pytest.approx(0.5, abs=0.06)


def test_a_full_batch_method_weights_the_examples_as_the_sampler_does(run):
    first_row = run(f"{DATA}weighted optimizer=lbfgs budget.steps=1", BASE).read_rows()[0]
    torch.manual_seed(0)
    module = Module().double()
    start = weighted_objective(module)
    start.backward()
    assert first_row["train_loss"] == pytest.approx(start.item(), rel=1e-12)
    squared_norm = sum(weight.grad.square().sum().item() for weight in module.parameters())
    assert first_row["train_sng"] == pytest.approx(squared_norm, rel=1e-12)


def test_many_unequal_weights_are_followed_by_resampling(run, monkeypatch):
    monkeypatch.setattr(feed, "MOST_WEIGHTS", 1)
    SEEN.clear()
    run(f"{DATA}weighted optimizer=lbfgs budget.steps=1", BASE)
    counts = seen_rows()[:100].bincount(minlength=100).view(10, 10)
    assert counts[:, 0].tolist() == [5] * 10
    assert counts[:, 1:].max() == 1


class Balancing(Sampler):
    """Draws the first two rows as often as all the others together."""

    def __iter__(self):
        return iter(WeightedRandomSampler([9, 9, *[1] * 18], 200))

    def __len__(self):
        return 200


def test_an_unknown_sampler_is_read_by_what_it_draws():
    def selection(**keys):
        return selection_of(DataLoader(range(20), **keys), 20)

    state = torch.get_rng_state()
    balanced = selection(sampler=Balancing())
    assert torch.equal(torch.get_rng_state(), state)
    assert balanced.weights[:2].sum() / balanced.weights.sum() == pytest.approx(0.5, abs=0.03)
    np.testing.assert_array_equal(selection(sampler=Listed([3, 3, 5])).weights, [2, 1])
    assert selection(sampler=RandomSampler(range(12))).rows.tolist() == list(range(12))
    assert len(selection(shuffle=True, batch_size=7, drop_last=True).rows) == 20
    assert selection(sampler=Listed(["a"])) is None


def test_workers_read_every_example_in_bulk_and_persist_if_asked_to(run, tmp_path):
    workers = []
    for persistent in (True, False):
        (folder := tmp_path / str(persistent)).mkdir()
        run(f"{DATA}in_workers +dataset.folder={folder} +dataset.persistent={persistent} budget.passes=6", BASE)
        workers.append([int(file.name) for file in folder.iterdir()])
    assert len(workers[1]) - len(workers[0]) == 5  # of the six epochs, only the first starts a persistent worker
    assert not any(psutil.pid_exists(pid) for pid in workers[0] + workers[1])


def test_sigterm_to_the_whole_process_group_ends_with_a_checkpoint(tmp_path):
    folder = RunFolder(tmp_path / "r")
    arguments = f"{BASE} {DATA}with_a_worker budget.steps=100000 evaluations=10000 hydra.run.dir=r"
    command = Command(arguments, tmp_path, prepare=os.setsid).wait_for(lambda: len(folder.read_rows()) > 1)
    command.wait_for(psutil.Process(command.process.pid).children)
    os.killpg(command.process.pid, signal.SIGTERM)
    done = command.finish()
    assert done.returncode == 1
    assert done.stderr == ""
    assert folder.read_result()["status"] == "interrupted"
    assert folder.checkpoint_file.exists()
