"""`optimizer=own`, under which Lightning steps the module's own optimizers, and the run only counts."""

from typing import Any

from sdlbfgs.training.methods.base import Method, Setting


class OwnRecipe(Method):
    """Knows what a step has cost so far, which is all that the budget needs."""

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting, setting.module.trainer.optimizers[0])  # type: ignore[union-attr, index]
        self.gradients_a_batch = 1  # in the last step

    def _calls(self, after_snapshot: bool = False) -> int:
        return self.gradients_a_batch

    def next_cost(self) -> int:
        return self._cost(self.gradients_a_batch)

    def prepare(self) -> None:
        pass

    def begin_step(self) -> float:
        return self.lr

    def state_dict(self) -> dict[str, Any]:
        return {"taken": self.taken, "gradients_a_batch": self.gradients_a_batch}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.taken = state["taken"]
        self.gradients_a_batch = state["gradients_a_batch"]
