import pytest
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf
from running import SMALL, assert_refused, succeeds, train_command, train_script

from sdlbfgs.training.config.composing import CONFIG_DIR
from sdlbfgs.training.run.components import BUILT_IN


def test_a_run_prints_only_its_summary(tmp_path):
    done = train_script(f"{SMALL} optimizer=sdlbfgs_vr wandb.mode=offline", tmp_path)
    (result,) = tmp_path.glob("outputs/*/*/result.json")
    assert done.returncode == 0, done.stderr
    assert done.stderr == ""
    rule, summary, *_ = done.stdout.splitlines()
    assert rule.startswith("This run uses the paper's rule.")
    assert summary.startswith("Finished")
    assert done.stdout.endswith(f"Results are in {result.parent}\n")


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("optimizer.histroy_size=3", "Did you mean optimizer.history_size?"),
        ("optimzer=sgd", "Did you mean optimizer?"),
        ("optimizer=sgd optimizer.delta=1", "not a key of the chosen optimizer"),
        ("optimizer=newton", "Choose from adam, adamw, autosoap"),
        ("optimizer=torch.optim.AdamW", "optimizer=custom optimizer._target_=torch.optim.AdamW"),
        ("lr=0.1", "Did you mean optimizer.lr?"),
        ("epochs=3", "Did you mean budget.epochs?"),
        ("dataset.path=x", "Add dataset=file"),
        ("dataset=d/my.csv", "dataset=file dataset.path=d/my.csv"),
        ("budget.passes=1", "cannot pay for one step"),
        ("batch_size=many", "batch_size=many is not valid"),
        ("budget.passes=0", "greater than 0"),
        ("seed=1,2", "Add -m"),
        ("seed", "Write key=value"),
    ],
)
def test_a_bad_override_gets_one_line(tmp_path, overrides, message):
    done = train_command(overrides, tmp_path)
    assert done.returncode == 1
    assert message in done.stderr
    assert done.stderr.count("\n") == 1
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


def test_help_lists_the_choices_and_keys(tmp_path):
    text = train_command("--help", tmp_path).stdout
    assert "optimizer: adam, adamw, autosoap" in text
    assert "budget.sfo" in text


@pytest.mark.parametrize("dataset", BUILT_IN["dataset"])
def test_each_datasets_config_can_be_printed(dataset):
    with initialize_config_dir(str(CONFIG_DIR), version_base="1.3"):
        cfg = compose("config", [f"dataset={dataset}"])
    OmegaConf.resolve(cfg)  # as `--cfg job --resolve` does
    assert "${" not in OmegaConf.to_yaml(cfg)


def test_a_config_of_the_users_wins_over_the_built_in_one_of_its_name(tmp_path):
    (tmp_path / "c/optimizer").mkdir(parents=True)
    (tmp_path / "c/optimizer/lion.yaml").write_text("_target_: torch.optim.Adagrad\nlr: 0.1\n")
    keys = f"--config-dir c {SMALL} budget.steps=2"
    train_command(f"{keys} optimizer=lion hydra.run.dir=r", tmp_path)
    succeeds(f"-m {keys} optimizer=lion,sgd hydra.sweep.dir=s", tmp_path)
    assert "torch.optim.Adagrad" in (tmp_path / "r/config.yaml").read_text()
    assert len(list(tmp_path.glob("s/Adagrad-*"))) == 1
    (tmp_path / "c/config.yaml").write_text("of: another program\n")
    assert train_command(f"{keys} optimizer=sgd", tmp_path).returncode == 0
    assert_refused(train_command(f"{keys} optimizer=lion", tmp_path), "lion.yaml has a built-in name")
