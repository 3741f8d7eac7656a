"""A program that uses W&B as it would under a stock Trainer."""

import drawn_programs
import psutil
import wandb


class Watching(drawn_programs.Plain):
    def __init__(self, depth=3, seed="theirs", kills_helper_at=None):
        super().__init__()
        self.save_hyperparameters("depth", "seed")
        self.kills_helper_at = kills_helper_at

    def on_fit_start(self):
        assert wandb.run is self.logger.experiment
        self.logger.watch(self, log_freq=2, log_graph=False)

    def on_train_batch_end(self, *_):
        if self.global_step == self.kills_helper_at:
            helpers = [child for child in psutil.Process().children() if "wandb" in child.name()]
            for helper in helpers:
                helper.kill()
            psutil.wait_procs(helpers, timeout=1)
        wandb.log({"mine": self.global_step})
