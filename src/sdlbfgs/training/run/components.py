"""Finds the function behind a config section, and checks the section against that function's signature."""

import inspect
from collections.abc import Callable
from pkgutil import resolve_name
from typing import Annotated, Any

from pydantic import Field, TypeAdapter, ValidationError, create_model

from sdlbfgs.errors import UserError
from sdlbfgs.training.config.schema import STRICT, explain
from sdlbfgs.training.run.targets import own_dataset, own_model, own_optimizer, takes_val_fraction

Share = Annotated[float, Field(ge=0, lt=1)]
# Saved configs hold only the names, so this code can move without breaking a run folder.
BUILT_IN = {
    "optimizer": {
        name: f"sdlbfgs.training.methods.optimizers:{name}"
        for name in (
            "sgd",
            "svrg",
            "sdbfgs",
            "sdlbfgs",
            "sdlbfgs_vr",
            "sdlbfgs_auto",
            "ssbroyden",
            "levenberg_marquardt",
            "gauss_newton",
            "autosoap",
            "adam",
            "adamw",
            "muon",
            "lbfgs",
            "own",
        )
    },
    "schedule": {
        name: f"sdlbfgs.training.methods.schedules:{name}"
        for name in ("constant", "inverse", "power", "cosine", "linear")
    },
    "dataset": {
        "synthetic": "sdlbfgs.data.synthetic:load",
        "reuters": "sdlbfgs.data.newswire:load_reuters",
        "rcv1": "sdlbfgs.data.newswire:load_rcv1",
        "mnist": "sdlbfgs.data.mnist:load",
        "file": "sdlbfgs.data.own_file:load",
        "text": "sdlbfgs.data.text:load",
        "source": "sdlbfgs.data.source:load",
        "poisson": "sdlbfgs.data.equations:load_poisson",
        "burgers": "sdlbfgs.data.equations:load_burgers",
    },
    "model": {
        "svm": "sdlbfgs.models.linear_and_mlp:svm",
        "mlp": "sdlbfgs.models.linear_and_mlp:mlp",
        "auto": "sdlbfgs.models.linear_and_mlp:svm_or_mlp",
        "cnn": "sdlbfgs.models.cnn:Cnn",
        "resnet": "sdlbfgs.models.cnn:ResNet",
        "vit": "sdlbfgs.models.vit:VisionTransformer",
        "transformer": "sdlbfgs.models.transformer:Transformer",
        "pinn": "sdlbfgs.models.pinn:pinn",
    },
}
OWN = {"dataset": own_dataset, "model": own_model, "optimizer": own_optimizer}
# Arguments that come from the run, not from the section. A function gets those that it names.
SUPPLIED = {
    "optimizer": ("setting",),
    "schedule": (),
    "dataset": ("data_dir", "seed", "split_seed", "dtype", "stored", "attach", "use"),
    "model": ("num_features", "num_classes", "sparse", "shape", "equation", "chosen"),
}


def checked(kind: str, section: dict[str, Any]) -> Callable[..., Any]:
    """Returns a function that builds the component from the supplied arguments. It does no work until then."""
    return _dataset_builder(section) if kind == "dataset" else _builder(kind, section)


def _dataset_builder(section: dict[str, Any]) -> Callable[..., Any]:
    """Returns a function that loads the dataset, and sets aside the validation set that `val_fraction` asks for."""
    options = dict(section)
    try:
        fraction = TypeAdapter(Share).validate_python(options.pop("val_fraction", 0))
    except ValidationError as error:
        raise UserError(
            f"dataset.val_fraction={section['val_fraction']} is not valid: it should be from 0 to below 1."
        ) from error
    if "_target_" in section and takes_val_fraction(section):
        return _builder("dataset", section)
    load = _builder("dataset", options)
    return lambda **supplied: load(**supplied).with_validation(fraction, supplied["split_seed"])


def _builder(kind: str, section: dict[str, Any]) -> Callable[..., Any]:
    """Checks a section against the signature of the function that it names, and binds its values to that function."""
    if "_target_" in section and kind in OWN:
        return OWN[kind](section)
    options = dict(section)
    name = options.pop("name", None)
    if name not in BUILT_IN[kind]:
        raise UserError(f"Unknown {kind} {name!r}. Choose from {', '.join(BUILT_IN[kind])}.")
    build = resolve_name(BUILT_IN[kind][name])
    parameters = inspect.signature(build).parameters
    fields: dict[str, Any] = {}
    for key, parameter in parameters.items():
        if key not in SUPPLIED[kind]:
            default = ... if parameter.default is parameter.empty else parameter.default  # to pydantic, ... is required
            fields[key] = (parameter.annotation, default)
    schema = create_model(kind, __config__=STRICT, **fields)
    try:
        values = dict(schema(**options))
    except ValidationError as error:
        raise UserError(explain(error, f"{kind}.")) from error

    def make(**supplied: Any) -> Any:
        wanted = {key: value for key, value in supplied.items() if key in parameters}
        return build(**values, **wanted)

    return make
