import pytest
from running import succeeds

MLP = "model=mlp model.hidden=[8]"


@pytest.mark.filterwarnings("error:AutoSOAP")
def test_it_counts_one_gradient_a_step_and_ends_below_adam(run):
    ours, adam = (run(f"{MLP} optimizer={name} budget.passes=10").read_result() for name in ("autosoap", "adam"))
    assert ours["step"] == 300
    assert ours["sfo"] == 6000
    assert ours["train_loss"] < adam["train_loss"]


def test_an_extended_run_decays_over_its_new_budget(run, tmp_path):
    folder = run(f"{MLP} optimizer=autosoap warm_start.steps=5 budget.steps=60")
    before = folder.read_result()["train_loss"]
    succeeds(f"resume={folder.path} budget.steps=300", tmp_path)  # with no warning
    assert folder.read_result()["train_loss"] < 0.8 * before
