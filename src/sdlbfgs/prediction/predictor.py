"""A run's model, with the preprocessing and the labels of its training data."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.dtypes import StringDType

from sdlbfgs.data.batches import ResidentExamples
from sdlbfgs.data.custom import as_array
from sdlbfgs.data.dataset import Examples
from sdlbfgs.data.files.formats import read_file
from sdlbfgs.data.files.labels import Labels
from sdlbfgs.data.files.preprocessing import Preprocessing
from sdlbfgs.data.files.variables import checked_features
from sdlbfgs.data.readers.contents import Cells, Matrix
from sdlbfgs.errors import UserError
from sdlbfgs.training.config.components import checked
from sdlbfgs.training.config.schema import parse_config
from sdlbfgs.training.config.targets import add_code_dirs
from sdlbfgs.training.loop.build import as_rows
from sdlbfgs.training.storage.checkpoint import load_checkpoint, locate, trusted_config


class Predictor:
    """Made by `load_predictor`.

    Attributes:
        classes: The labels as the training data spells them, or None for a regression.
        model: The trained `torch.nn.Module`, in evaluation mode. It takes features that are already preprocessed.
    """

    def __init__(self, run: Path) -> None:
        folder, file = locate(run)
        checkpoint = load_checkpoint(file)
        checkpoint["config"]["optimizer"] = {}  # its code is not needed, and so need not be trusted
        config, data = parse_config(trusted_config(folder, checkpoint) | {"optimizer": {}}), checkpoint["data"]
        add_code_dirs(config)
        self.classes: list[str] | None = data["classes"]
        self._preprocessing = Preprocessing.from_state_dict(data["preprocessing"])
        self._dtype = np.dtype(np.float64 if config.trainer.double else np.float32)
        self._takes_rows = "_target_" not in config.model
        with torch.random.fork_rng(devices=[]):
            self.model = checked("model", config.model)(**data["model_arguments"]).eval()
        self.model.to(torch.float64 if config.trainer.double else torch.float32)
        try:
            self.model.load_state_dict(checkpoint["state_dict"])
        except RuntimeError as error:
            raise UserError(f"{file} does not fit the model's present code or config. Restore them.") from error
        if not all(weight.isfinite().all() for weight in self.model.parameters()):
            raise UserError(f"{run} has diverged, and its weights are not finite. Train again with a smaller step.")

    def predict(self, data: Any) -> list[Any]:
        """One label for each example, or for a regression its numbers.

        Args:
            data: A file's path, a DataFrame, or a dense or sparse array of raw features with one example a row.
        """
        return self._predict_and_score(data)[0]

    __call__ = predict

    def _predict_and_score(self, data: Any) -> tuple[list[Any], float | None, list[str]]:
        """Also the accuracy, if the data has labels, and notes on how it was read."""
        matrix = self._preprocessing.as_matrix(self._contents(data))
        outputs = self._outputs(self._preprocessing.transform(matrix.features, self._dtype))
        if self.classes is None:
            return outputs.squeeze(-1).tolist() if outputs.dim() > 1 else outputs.tolist(), None, matrix.notes
        chosen, accuracy = self.model.classify(outputs).numpy(), None
        if matrix.labels is not None and (labelled := matrix.labels != "").any():
            matrix.labels, matrix.lines = (
                matrix.labels[labelled],
                None if matrix.lines is None else matrix.lines[labelled],
            )
            targets = Labels(self.classes, self._preprocessing.positive).encode(matrix)
            accuracy = float(np.mean(targets == chosen[labelled]))
            if unknown := int((targets < 0).sum()):
                matrix.notes.append(f"{unknown:,} rows have a label that training did not see")
        return [self.classes[number] for number in chosen], accuracy, matrix.notes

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
        return torch.cat([self.model(batch.inputs) for batch in self.model.chunks(examples)])


def load_predictor(run: str | os.PathLike[str]) -> Predictor:
    """Loads a run folder or a checkpoint. The training data need not be there."""
    return Predictor(Path(run))
