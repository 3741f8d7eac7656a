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
    """Calls the closure k times in its k-th step, and moves after each call."""

    taken = 0

    def step(self, closure):
        self.taken += 1
        for _ in range(self.taken):
            super().step(closure)


class Sharpness(Never):
    """Steps as SAM is usually written: it wants a gradient before its step, and one more inside."""

    def step(self, closure):
        self.move(first := self.gradients(), -0.1)
        closure()
        self.move(first, 0.1)
        super().step()


class LooksAhead(Never):
    """Moves the weights before its only call of the closure."""

    def step(self, closure):
        self.move(push := [torch.full_like(weight, 1e-3) for weight in self.weights])
        closure()
        self.move(push, -1)
        super().step()


class Averaged(Once):
    """Behaves like a schedule-free optimizer: in `eval` mode, the weights are the mean of the iterates."""

    def __init__(self, params, lr=1.0):
        super().__init__(params, lr)
        self.taken = 0
        self.training = False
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


class Probing(Never):
    """Reads `grad`, and calls its closure at another point in every third step, from the step `phase` on."""

    taken = 0

    def __init__(self, params, lr=1.0, phase=0):
        super().__init__(params, lr)
        self.phase = phase

    def step(self, closure):
        if self.taken % 3 == self.phase:
            start = [weight.detach().clone() for weight in self.weights]
            self.move([torch.ones_like(weight) for weight in self.weights])
            closure()
            for weight, value in zip(self.weights, start, strict=True):
                weight.data.copy_(value)
            closure()
        self.taken += 1
        super().step()


class Cauchy(Never):
    """Steepest descent, whose step is g'g / g'Hg. It asks for `products` Hessian-vector products."""

    def __init__(self, params, lr=1.0, products=1):
        super().__init__(params, lr)
        self.products = products

    def step(self):
        gradients = self.gradients()
        directions = [gradient.detach() for gradient in gradients]
        for _ in range(self.products):
            bent = torch.autograd.grad(gradients, self.weights, directions, retain_graph=True)
        curvature = sum((a * b).sum() for a, b in zip(directions, bent, strict=True))
        self.move(directions, float(sum(each.square().sum() for each in directions) / curvature.abs()))


class CauchyByClosure(Cauchy):
    def step(self, closure):
        closure()
        super().step()


class BiasesAlone(Never):
    def __init__(self, named_parameters, lr=1.0):
        self.names = []
        super().__init__([weight for name, weight in named_parameters if self.takes(name)], lr)

    def takes(self, name):
        self.names.append(name)
        return name.endswith("bias")


class Fragile(Once):
    """Raises if its step size is above 1."""

    def step(self, closure):
        if self.param_groups[0]["lr"] > 1:
            raise ArithmeticError("too far")
        super().step(closure)
