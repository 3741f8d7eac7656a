"""A run's model, with the preprocessing and the labels of its training data."""

import os
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.dtypes import StringDType

from sdlbfgs.data.batches import ResidentExamples
from sdlbfgs.data.custom import as_array
from sdlbfgs.data.dataset import Examples
from sdlbfgs.data.files.formats import read_file
from sdlbfgs.data.files.labels import Labels, find_unlabelled
from sdlbfgs.data.files.numbers import parse_column
from sdlbfgs.data.files.preprocessing import Preprocessing
from sdlbfgs.data.files.regression import r_squared
from sdlbfgs.data.files.variables import checked_features
from sdlbfgs.data.readers.contents import Cells, Matrix
from sdlbfgs.errors import UserError, reason_and_place
from sdlbfgs.lightning.process_group import ProcessGroup
from sdlbfgs.lightning.supervised import SupervisedModule
from sdlbfgs.lightning.svm import SigmoidSVM
from sdlbfgs.models.custom import CustomModel
from sdlbfgs.models.pinn import Pinn
from sdlbfgs.run_folder.folder import RUN
from sdlbfgs.training.config.components import checked
from sdlbfgs.training.config.schema import parse_config
from sdlbfgs.training.config.targets import add_code_dirs
from sdlbfgs.training.loop.build import as_rows
from sdlbfgs.training.loop.feed import CHUNK_SIZE
from sdlbfgs.training.storage.checkpoint import load_checkpoint, locate, trusted_config
from sdlbfgs.training.storage.wrapper import with_wrapper


@dataclass
class _Answer:
    values: Any
    notes: list[str]  # on how the data was read
    warnings: list[str]
    scores: dict[str, float] = field(default_factory=dict)  # if the data has labels


class Predictor:
    """Made by `load_predictor`.

    Attributes:
        classes: The labels as the training data spells them, or None for a regression.
        model: The trained `torch.nn.Module`, in evaluation mode. It takes features that are already preprocessed.
    """

    def __init__(self, run: Path) -> None:
        folder, file = locate(run)
        checkpoint = load_checkpoint(file)
        unneeded: dict[str, Any] = {
            "optimizer": {},
            "callbacks": {},
            "loggers": {},
        }  # so their code need not be trusted
        checkpoint[RUN]["config"] |= unneeded
        config = parse_config(trusted_config(folder, checkpoint) | unneeded)
        data = checkpoint[RUN]["data"]
        add_code_dirs(config)
        self.classes: list[str] | None = data["classes"]
        self._preprocessing = Preprocessing.from_state_dict(data["preprocessing"])
        self._dtype = np.dtype(np.float64 if config.trainer.double else np.float32)
        self._odds_slope: float | None = checkpoint[RUN]["odds_slope"]
        self._takes_rows = "_target_" not in config.model
        self._takes_features = bool(self._preprocessing.shape) and config.dataset.get("name") != "text"
        with torch.random.fork_rng(devices=[]):
            model = checked("model", config.model)(**data["model_arguments"])
            is_ours = self._takes_rows or type(model) in (CustomModel, Pinn)
            self.model: SupervisedModule = (model if is_ours else CustomModel(_set_up(model), None, 0.0)).eval()
        weights = checkpoint["state_dict"]
        self.model.to(torch.float64 if config.trainer.double else torch.float32)
        try:
            self.model.load_state_dict(
                weights if self._takes_rows else with_wrapper(weights, checkpoint[RUN]["wrapper"])
            )
        except RuntimeError as error:
            raise UserError(f"{file} does not fit the model's present code or config. Restore them.") from error
        if not all(weight.isfinite().all() for weight in self.model.parameters()):
            raise UserError(f"{run} has diverged, and its weights are not finite. Train again with a smaller step.")

    def predict(self, data: Any) -> list[Any]:
        """One label for each example, or for a regression its numbers.

        Args:
            data: A file's path, a DataFrame, or a dense or sparse array of raw features with one example a row.
        """
        return _with_warnings(self._answer(data))

    __call__ = predict

    def predict_proba(self, data: Any) -> np.ndarray:
        """The probabilities, with a row for each example and a column for each of `classes`."""
        return _with_warnings(self._answer(data, probabilities=True))

    def _answer(self, data: Any, probabilities: bool = False) -> _Answer:
        if not self._takes_features:
            raise UserError(
                "This run's examples are not rows of features, so there is none to predict from. In Python, call "
                "load_predictor(run).model."
            )
        if probabilities and self.classes is None:
            raise UserError(
                "This run is a regression, so it has no classes to give probabilities. Ask for predictions."
            )
        matrix = self._preprocessing.as_matrix(self._contents(data))
        outputs = self._outputs(self._preprocessing.transform(matrix.features, self._dtype))
        answer = _Answer(None, matrix.notes, matrix.warnings)
        if self.classes is None:
            values = (outputs.squeeze(-1) if outputs.dim() > 1 else outputs).numpy()
            if scale := self._preprocessing.target_scale:
                values = scale.decode(values)
                answer.scores = _errors(matrix, values)
            answer.values = values.tolist()
            return answer
        chosen = self.model.classify(outputs).numpy()
        answer.scores = self._accuracy(matrix, chosen, self.classes)
        answer.values = self._probabilities(outputs, answer) if probabilities else [self.classes[k] for k in chosen]
        return answer

    def _accuracy(self, matrix: Matrix, chosen: np.ndarray, classes: list[str]) -> dict[str, float]:
        positive, loose = self._preprocessing.positive, self._preprocessing.hints.rules > 1
        if matrix.labels is None or not (labelled := ~find_unlabelled(matrix.labels, positive or classes)).any():
            return {}
        matrix.keep(labelled)
        targets = Labels(classes, positive, loose).encode(matrix)
        if unknown := int((targets < 0).sum()):
            matrix.notes.append(f"{unknown:,} rows have a label that training did not see")
        return {"accuracy": float(np.mean(targets == chosen[labelled]))}

    def _probabilities(self, outputs: torch.Tensor, answer: _Answer) -> np.ndarray:
        logits = outputs.double().reshape(len(outputs), -1)
        if isinstance(self.model, SigmoidSVM):
            if self._odds_slope is None:
                answer.warnings.append(
                    "this run is older than calibration, so its probabilities are rough. Train again"
                )
            logits = logits * (2 if self._odds_slope is None else self._odds_slope)  # 2 is the slope in its loss
        if logits.shape[1] == 1:
            logits = torch.cat((torch.zeros_like(logits), logits), dim=1)
        return logits[:, : len(self.classes or ())].softmax(dim=1).numpy()

    def _contents(self, data: Any) -> Cells | Matrix:
        if isinstance(data, str | os.PathLike):
            return read_file(Path(data).expanduser(), self._preprocessing.hints, self._dtype, needs_labels=False)
        name = Path("The data")
        if hasattr(data, "columns") and self._preprocessing.columns:
            rows = data.astype(object).where(data.notna(), "").to_numpy().tolist()
            rows = [list(data.columns)] * bool(self._preprocessing.columns.names) + rows
            text = np.array([[str(cell).strip() for cell in row] for row in rows], dtype=StringDType())
            return Cells(name, text, np.arange(len(rows)) + 1)
        features = as_array(data)
        if features.ndim < 2 or not features.shape[0]:
            raise UserError(f"The data has shape {features.shape}. Give one example a row.")
        return Matrix(name, checked_features(features, str(name)), None)

    @torch.no_grad()
    def _outputs(self, features: Any) -> torch.Tensor:
        features = as_rows(features, self._dtype) if self._takes_rows else features
        dtype = torch.float64 if self._dtype == np.float64 else torch.float32
        examples = ResidentExamples(Examples(features, np.zeros(features.shape[0])), dtype, torch.device("cpu"))
        spans = ProcessGroup().spans(len(examples), self.model.chunk_size or CHUNK_SIZE)
        return torch.cat([self.model(examples.take(span)[0]) for span in spans])


def _set_up(module: Any) -> torch.nn.Module:
    """Lets the user's Lightning module build the layers that it does not build at once."""
    try:
        module.setup("fit")
        module.configure_model()
    except Exception as error:
        if next(module.parameters(), None) is None:
            raise UserError(
                f"{type(module).__name__} cannot build its layers without a trainer ({reason_and_place(error)}). "
                "Build them in __init__, or load the checkpoint's state_dict in your own code."
            ) from error
    return module


def _errors(matrix: Matrix, predictions: np.ndarray) -> dict[str, float]:
    if matrix.labels is None or predictions.ndim > 1:
        return {}
    targets, given = parse_column(matrix.labels, matrix.decimal)
    if not given.any():
        return {}
    errors, centred = (targets - predictions)[given], targets[given] - targets[given][0]
    r2 = r_squared(errors @ errors, centred.sum(), centred @ centred, len(errors))
    return {"rmse": np.sqrt(np.mean(errors**2))} | ({} if np.isnan(r2) else {"r2": r2})


def _with_warnings(answer: _Answer) -> Any:
    for warning in answer.warnings:
        warnings.warn(f"{warning}.", stacklevel=3)
    return answer.values


def load_predictor(run: str | os.PathLike[str]) -> Predictor:
    """Loads a trained model with its preprocessing. The training data need not be there.

    Args:
        run: A run folder, or its checkpoint.

    Returns:
        An object with `predict`, `predict_proba`, `classes` and `model`.

    Raises:
        UserError: If there is no run at that path, or it is damaged.

    Example:
        After `sdlbfgs-train dataset=file dataset.path=my.csv hydra.run.dir=outputs/my`, on heights and weights:

        >>> predictor = load_predictor("outputs/my")
        >>> predictor.predict([[120, 22], [180, 80]])
        ['child', 'adult']
    """
    return Predictor(Path(run))
