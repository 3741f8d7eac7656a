"""Optimizers that a user might name by `_target_`. Each uses its closure in another way."""

import torch


class Never(torch.optim.Optimizer):
    """Gradient descent from `grad`, with a `step` that takes no closure."""

    def __init__(self, params, lr=1.0):
        super().__init__(params, {"lr": lr})

    @property
    def weights(self):
        return self.param_groups[0]["params"]

    @torch.no_grad()
    def move(self, directions, factor=1.0):
        for weight, direction in zip(self.weights, directions, strict=True):
            weight.sub_(direction, alpha=factor * self.param_groups[0]["lr"])

    def gradients(self):
        return [weight.grad for weight in self.weights]

    def step(self):
        self.move(self.gradients())


class Ignores(Never):
    def step(self, closure=None):
        super().step()


class Once(Never):
    def step(self, closure):
        closure()
        super().step()


class Twice(Never):
    """The extragradient method, with a step count outside `state` and with random numbers."""

    taken = 0

    def step(self, closure):
        closure()
        self.move(first := self.gradients())
        closure()
        self.move(first, -1)
        self.taken += 1
        self.move(self.gradients(), (0.5 + torch.rand(()).item()) / self.taken**0.1)


class Growing(Once):
    """Its k-th step calls the closure k times, and moves after each."""

    taken = 0

    def step(self, closure):
        self.taken += 1
        for _ in range(self.taken):
            super().step(closure)


class Sharpness(Never):
    """As SAM is written: it wants a gradient before its step, and one more inside."""

    def step(self, closure):
        self.move(first := self.gradients(), -0.1)
        closure()
        self.move(first, 0.1)
        super().step()


class LooksAhead(Never):
    """It moves before its only call."""

    def step(self, closure):
        self.move(push := [torch.full_like(weight, 1e-3) for weight in self.weights])
        closure()
        self.move(push, -1)
        super().step()


class Averaged(Once):
    """Like a schedule-free optimizer: in `eval` mode, the weights are the mean of the iterates."""

    def __init__(self, params, lr=1.0):
        super().__init__(params, lr)
        self.taken, self.training = 0, False
        self.other = [weight.detach().clone() for weight in self.weights]

    def step(self, closure):
        assert self.training
        super().step(closure)
        self.taken += 1
        for mean, weight in zip(self.other, self.weights, strict=True):
            mean.lerp_(weight.detach(), 1 / self.taken)

    @torch.no_grad()
    def train(self, mode=True):
        if mode != self.training:
            for weight, other in zip(self.weights, self.other, strict=True):
                kept = weight.clone()
                weight.copy_(other)
                other.copy_(kept)
        self.training = mode

    def eval(self):
        self.train(False)


class Faulty(Never):
    def step(self):
        return 1 / 0
