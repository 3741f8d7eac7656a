"""Loads a run's model, with the preprocessing and the labels of its training data."""

import os
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch

from sdlbfgs.data.batches import ResidentExamples
from sdlbfgs.data.custom import as_array
from sdlbfgs.data.dataset import Examples
from sdlbfgs.data.files.formats import read_file
from sdlbfgs.data.files.labels import Labels, find_unlabelled
from sdlbfgs.data.files.preprocessing import Preprocessing
from sdlbfgs.data.files.regression import parse_labels, r_squared
from sdlbfgs.data.files.variables import checked_features
from sdlbfgs.data.readers.cells import Cells, as_cells
from sdlbfgs.data.readers.contents import Matrix
from sdlbfgs.errors import UserError, reason_and_place
from sdlbfgs.lightning.process_group import ProcessGroup
from sdlbfgs.lightning.supervised import SupervisedModule
from sdlbfgs.lightning.svm import SigmoidSVM
from sdlbfgs.models.custom import CustomModel
from sdlbfgs.models.pinn import Pinn
from sdlbfgs.run_folder.folder import RUN
from sdlbfgs.training.config.schema import parse_config
from sdlbfgs.training.loop.feed import CHUNK_SIZE
from sdlbfgs.training.run.build import as_rows
from sdlbfgs.training.run.components import checked
from sdlbfgs.training.run.targets import add_code_dirs
from sdlbfgs.training.storage.checkpoint import load_checkpoint, locate, trusted_config
from sdlbfgs.training.storage.migration import fit_to_module, with_wrapper


@dataclass
class _Answer:
    """Holds the predictions for some data, and what there is to tell the user about them."""

    values: Any
    notes: list[str]  # on how the data was read
    warnings: list[str]
    scores: dict[str, float] = field(default_factory=dict)  # if the data has labels


class Predictor:
    """Predicts from raw features with a run's trained model. `load_predictor` makes one.

    Calling the predictor is the same as calling `predict`.

    Attributes:
        classes: The labels as the training data spells them, or `None` for a regression.
        model: The trained `torch.nn.Module`, in evaluation mode. It takes features that are already preprocessed.
    """

    def __init__(self, run: Path) -> None:
        folder, file = locate(run)
        if folder and not run.is_file() and (best := folder.read_result().get("best_checkpoint")):
            file = folder.path / best
        checkpoint = load_checkpoint(file)
        saved = checkpoint[RUN]
        # Predicting needs none of these sections, so the code that they name need not be trusted.
        emptied: dict[str, Any] = {"optimizer": {}, "callbacks": {}, "loggers": {}}
        saved["config"] |= emptied
        config = parse_config(trusted_config(folder, checkpoint) | emptied)
        add_code_dirs(config)

        data = saved["data"]
        self.classes: list[str] | None = data["classes"]
        self._preprocessing = Preprocessing.from_state_dict(data["preprocessing"])
        self._dtype = np.dtype(np.float64 if config.trainer.double else np.float32)
        self._torch_dtype = torch.float64 if config.trainer.double else torch.float32
        self._odds_slope: float = saved["odds_slope"]
        self._is_built_in = "_target_" not in config.model
        self._takes_features = bool(self._preprocessing.shape) and not config.is_on_text

        with torch.random.fork_rng(devices=[]):  # so that building the model leaves the caller's generator alone
            model = checked("model", config.model)(**data["model_arguments"])
            if not self._is_built_in and type(model) not in (CustomModel, Pinn):
                fit_to_module(checkpoint, model)
                model = CustomModel(_set_up(model), None, 0.0)
            self.model: SupervisedModule = model.eval()
        self.model.to(self._torch_dtype)

        weights = checkpoint["state_dict"]
        if not self._is_built_in:
            weights = with_wrapper(weights, saved["wrapper"])
        try:
            self.model.load_state_dict(weights)
        except RuntimeError as error:
            raise UserError(f"{file} does not fit the model's present code or config. Restore them.") from error
        if not all(weight.isfinite().all() for weight in self.model.parameters()):
            raise UserError(f"{run} has diverged, and its weights are not finite. Train again with a smaller step.")

    def predict(self, data: Any) -> list[Any]:
        """Returns the model's prediction for each example.

        Args:
            data: A file's path, a DataFrame, or a dense or sparse array of raw features with one example a row.

        Returns:
            One of `classes` for each example. A regression gives a number for each, or a list for several outputs.

        Raises:
            UserError: If the data cannot be read or does not fit the model, or if the run's examples are not rows
                of features, as with `dataset=text`.
        """
        return _with_warnings(self._answer(data))

    __call__ = predict

    def predict_proba(self, data: Any) -> np.ndarray:
        """Returns the probability of each class for each example.

        Args:
            data: A file's path, a DataFrame, or a dense or sparse array of raw features with one example a row.

        Returns:
            An array with a row for each example, and a column for each of `classes`.

        Raises:
            UserError: If the run is a regression, and wherever `predict` raises it.
        """
        return _with_warnings(self._answer(data, probabilities=True))

    def _answer(self, data: Any, probabilities: bool = False) -> _Answer:
        """Returns the predictions or the probabilities, with their scores if the data has labels."""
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
            if outputs.dim() > 1:
                outputs = outputs.squeeze(-1)
            values = outputs.numpy()
            if scale := self._preprocessing.target_scale:
                values = scale.decode(values)
                answer.scores = _regression_scores(matrix, values)
            answer.values = values.tolist()
            return answer
        chosen = self.model.classify(outputs).numpy()
        if not self._is_built_in and outputs.dim() == 2 and self.classes == list(map(str, range(len(self.classes)))):
            self.classes = list(
                map(str, range(max(chosen.max() + 1, len(self.classes))))
            )  # a sample may have missed some
        answer.scores = self._accuracy(matrix, chosen, self.classes)
        answer.values = self._probabilities(outputs) if probabilities else [self.classes[k] for k in chosen]
        return answer

    def _accuracy(self, matrix: Matrix, chosen: np.ndarray, classes: list[str]) -> dict[str, float]:
        """Returns the accuracy over the rows that have a label, or no score if none has. `matrix` loses the others."""
        if matrix.labels is None:
            return {}
        positive = self._preprocessing.positive
        labelled = ~find_unlabelled(matrix.labels, positive or classes)
        if not labelled.any():
            return {}
        matrix.keep(labelled)
        targets = Labels(classes, positive).encode(matrix)
        if unknown := int((targets < 0).sum()):
            matrix.notes.append(f"{unknown:,} rows have a label that training did not see")
        return {"accuracy": float(np.mean(targets == chosen[labelled]))}

    def _probabilities(self, outputs: torch.Tensor) -> np.ndarray:
        """Turns the model's outputs into probabilities."""
        logits = outputs.double().reshape(len(outputs), -1)
        if isinstance(self.model, SigmoidSVM):
            logits = logits * self._odds_slope
        if logits.shape[1] == 1:  # a single output is the log-odds of the second class
            logits = torch.cat((torch.zeros_like(logits), logits), dim=1)
        return logits[:, : len(self.classes or ())].softmax(dim=1).numpy()

    def _contents(self, data: Any) -> Cells | Matrix:
        """Reads a file, a DataFrame or an array into the form that the preprocessing takes."""
        if isinstance(data, str | os.PathLike):
            return read_file(Path(data).expanduser(), self._preprocessing.hints, self._dtype, needs_labels=False)
        name = Path("The data")
        if hasattr(data, "columns") and self._preprocessing.columns:
            rows = data.astype(object).where(data.notna(), "").to_numpy().tolist()
            if self._preprocessing.columns.names:
                rows.insert(0, list(data.columns))
            if not data.size:
                raise UserError(f"The data has shape {data.shape}. Give one example a row.")
            return as_cells(enumerate((list(map(str, row)) for row in rows), start=1), data.shape[1], name)
        features = as_array(data)
        if features.ndim < 2 or not features.shape[0]:
            raise UserError(f"The data has shape {features.shape}. Give one example a row.")
        return Matrix(name, checked_features(features, str(name)), None)

    @torch.no_grad()
    def _outputs(self, features: Any) -> torch.Tensor:
        """Runs the model on preprocessed features, a chunk at a time."""
        if self._is_built_in:
            features = as_rows(features, self._dtype)
        no_targets = np.zeros(features.shape[0])
        examples = ResidentExamples(Examples(features, no_targets), self._torch_dtype, torch.device("cpu"))
        spans = ProcessGroup().spans(len(examples), self.model.chunk_size or CHUNK_SIZE)
        return torch.cat([self.model(examples.take(span)[0]) for span in spans])


def _set_up(module: Any) -> torch.nn.Module:
    """Calls the hooks in which a Lightning module may build its layers, and returns the module."""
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


def _regression_scores(matrix: Matrix, predictions: np.ndarray) -> dict[str, float]:
    """Returns the RMSE and R² over the rows that have a target, or no score if none has."""
    if matrix.labels is None or predictions.ndim > 1:
        return {}
    targets, given = parse_labels(matrix)
    if not given.any():
        return {}
    errors = (targets - predictions)[given]
    shifted = targets[given] - targets[given][0]  # so that a large mean costs the variance no digits
    scores = {"rmse": np.sqrt(np.mean(errors**2))}
    r2 = r_squared(errors @ errors, shifted.sum(), shifted @ shifted, len(errors))
    if not np.isnan(r2):
        scores["r2"] = r2
    return scores


def _with_warnings(answer: _Answer) -> Any:
    """Issues the answer's warnings at the user's line of code, and returns its values."""
    for warning in answer.warnings:
        warnings.warn(f"{warning}.", stacklevel=3)
    return answer.values


def load_predictor(run: str | os.PathLike[str]) -> Predictor:
    """Loads a trained model with its preprocessing. The training data need not be there.

    Args:
        run: A run folder, or its checkpoint.

    Returns:
        A predictor, with the methods `predict` and `predict_proba`, and the attributes `classes` and `model`.

    Raises:
        UserError: If there is no run at that path, or if the run is damaged or its weights are not finite.

    Examples:
        This run was made by `sdlbfgs-train dataset=file dataset.path=my.csv hydra.run.dir=outputs/my`, from a table
        of heights and weights.

        >>> predictor = load_predictor("outputs/my")
        >>> predictor.predict([[120, 22], [180, 80]])
        ['child', 'adult']
        >>> predictor.classes
        ['adult', 'child']
        >>> predictor.predict_proba([[120, 22]]).shape
        (1, 2)
    """
    return Predictor(Path(run))
