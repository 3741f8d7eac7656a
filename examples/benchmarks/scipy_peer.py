"""One of SciPy's minimizers as a torch optimizer. A step is one iteration. A resumed run starts it afresh."""

import threading
import weakref
from queue import SimpleQueue

import scipy.optimize
import torch
from torch.nn.utils import parameters_to_vector


class SciPy(torch.optim.Optimizer):
    """SciPy keeps its loop to itself, so it runs in a thread that asks for each value and waits."""

    def __init__(self, params, method, options):
        super().__init__(params, {})
        self._solver, self._is_running = (method, options), False
        self._questions, self._answers = SimpleQueue(), SimpleQueue()
        weakref.finalize(self, self._answers.put, None)

    @torch.no_grad()
    def step(self, closure):
        weights = self.param_groups[0]["params"]
        if not self._is_running:
            start = parameters_to_vector(weights).double().numpy()
            arguments = start, *self._solver, self._questions, self._answers
            threading.Thread(target=_minimize, args=arguments, daemon=True).start()
        while True:
            kind, point = self._questions.get()
            if kind == "error":
                raise point
            for weight, part in zip(weights, torch.tensor(point).split([w.numel() for w in weights]), strict=True):
                weight.copy_(part.view_as(weight))
            if kind != "value":
                self._is_running = kind == "iterate"
                return
            self._answers.put((closure().item(), parameters_to_vector(w.grad for w in weights).double().numpy()))


def _minimize(start, method, options, questions, answers):
    def value_and_gradient(point):
        questions.put(("value", point.copy()))
        if (answer := answers.get()) is None:
            raise SystemExit  # the optimizer is gone
        return answer

    def iterated(point):
        questions.put(("iterate", point.copy()))

    try:
        end = scipy.optimize.minimize(
            value_and_gradient, start, jac=True, method=method, options=options, callback=iterated
        )
        questions.put(("end", end.x))
    except Exception as error:
        questions.put(("error", error))
