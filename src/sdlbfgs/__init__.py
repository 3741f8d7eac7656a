"""sdlbfgs trains PyTorch models by the stochastic quasi-Newton methods of Wang, Ma, Goldfarb and Liu."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sdlbfgs.errors import UserError
    from sdlbfgs.optim.auto.minimize import Result, minimize
    from sdlbfgs.optim.broyden import SSBroyden
    from sdlbfgs.optim.core.oracle import NonFiniteWarning
    from sdlbfgs.optim.gauss_newton import StochasticGaussNewton
    from sdlbfgs.optim.marquardt import LevenbergMarquardt
    from sdlbfgs.optim.optimizers import SVRG, SdBFGS, SdLBFGS, SdLBFGSVR
    from sdlbfgs.optim.random_iterate import RandomIterate
    from sdlbfgs.optim.soap import AutoSOAP
    from sdlbfgs.prediction.predictor import load_predictor

__version__ = "0.3.0"
__all__ = [
    "SVRG",
    "AutoSOAP",
    "LevenbergMarquardt",
    "NonFiniteWarning",
    "RandomIterate",
    "Result",
    "SSBroyden",
    "SdBFGS",
    "SdLBFGS",
    "SdLBFGSVR",
    "StochasticGaussNewton",
    "UserError",
    "load_predictor",
    "minimize",
]

# Imported on first use, so that --help, config errors and reports do not wait for torch.
_MODULES = ("experiments", "lightning", "theory")
_HOMES = {
    "UserError": "errors",
    "load_predictor": "prediction.predictor",
    "minimize": "optim.auto.minimize",
    "Result": "optim.auto.minimize",
    "AutoSOAP": "optim.soap",
    "LevenbergMarquardt": "optim.marquardt",
    "StochasticGaussNewton": "optim.gauss_newton",
    "SSBroyden": "optim.broyden",
    "SVRG": "optim.optimizers",
    "SdBFGS": "optim.optimizers",
    "SdLBFGS": "optim.optimizers",
    "SdLBFGSVR": "optim.optimizers",
    "NonFiniteWarning": "optim.core.oracle",
    "RandomIterate": "optim.random_iterate",
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__", *_MODULES])
