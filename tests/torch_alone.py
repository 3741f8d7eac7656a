"""Uses the library as after `pip install --no-deps`: only torch, and what torch requires, can be imported."""

import re
import sys
from importlib import metadata

required = {re.match(r"[\w-]+", line)[0].replace("-", "_") for line in metadata.requires("torch") if ";" not in line}
allowed = required | {"torch", "torchgen", "functorch", "mpmath", "markupsafe", "sdlbfgs"} | sys.stdlib_module_names
sys.modules.update(dict.fromkeys(metadata.packages_distributions().keys() - allowed))
assert sys.modules["numpy"] is None

import torch  # noqa: E402

import sdlbfgs  # noqa: E402

x = torch.ones(30_000, requires_grad=True)  # large enough for the kernels, were Numba there
assert sdlbfgs.minimize(lambda _: x.square().mean(), [x], 10).objective < 1e-6
for cls in (sdlbfgs.SdLBFGS, sdlbfgs.SSBroyden, sdlbfgs.AutoSOAP):
    x.detach().zero_()
    cls([x]).step(lambda: setattr(x, "grad", 2 * x.detach() - 2) or (x - 1).square().sum())
    assert (x > 0).all()
assert sdlbfgs.theory.output_weight(1, 2) > 0
