import pytest
import torch
from running import SMALL, succeeds, weights

from sdlbfgs.lightning.objective import Objective

OWN = "model=custom model._target_=own_code.stateful dataset=custom dataset._target_=own_code.blobs wandb.mode=disabled"


def test_it_ends_at_the_minimum_that_lbfgs_finds_and_counts_each_call(run, monkeypatch):
    common = "trainer.precision=64-true budget.passes=500"
    calls = []
    call = Objective._call
    expected = run(f"optimizer=lbfgs {common}").read_result()
    monkeypatch.setattr(Objective, "_call", lambda *given: calls.append(1) or call(*given))
    result = run(f"optimizer=ssbroyden {common}").read_result()
    assert result["train_loss"] == pytest.approx(expected["train_loss"], rel=1e-10)
    assert result["sfo"] == 601 * len(calls)
    assert result["message"].startswith("Converged")


@pytest.mark.parametrize("passes", [4, 7.5])
@pytest.mark.parametrize("base", [f"{SMALL} model=mlp model.hidden=[4]", OWN], ids=["plain", "dropout and BatchNorm"])
def test_a_run_that_is_cut_anywhere_goes_on_bit_for_bit(run, reference_run, tmp_path, base, passes):
    method = "optimizer=ssbroyden optimizer.history_size=3 optimizer.lr=10"
    whole = reference_run(f"{method} budget.passes=25", base)
    cut = run(f"{method} budget.passes={passes}", base)
    assert cut.read_result()["sfo"] == whole.read_result()["sfo"] // 25 * int(passes)
    succeeds(f"resume={cut.path} budget.passes=25", tmp_path)
    torch.testing.assert_close(weights(cut), weights(whole), atol=0, rtol=0)
    counts = [value for name, value in weights(whole).items() if "tracked" in name]
    assert all(whole.read_result()["step"] <= count <= 25 for count in counts)
    assert bool(counts) == (base == OWN)
