"""Loads Reuters-21578 and the paper's subset of RCV1, from Deng Cai's matrices of word counts.

The author's files have no published checksum and copies differ in their packing, so their contents are checked.
"""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from sdlbfgs.data.dataset import Dataset, Examples
from sdlbfgs.data.download import fetch
from sdlbfgs.data.files.preprocessing import Preprocessing
from sdlbfgs.data.readers.matlab import read_variables
from sdlbfgs.errors import UserError

REUTERS_FILE = "Reuters21578.mat"
RCV1_FILE = "RCV1_4Class.mat"
RCV1_CLASS_SIZES = {"C15": 2022, "ECAT": 2064, "GCAT": 2901, "MCAT": 2638}  # they identify the numbered classes
RCV1_TRAIN_SIZE = 5776


def load_reuters(data_dir: Path, url: str) -> Dataset:
    """Returns Reuters-21578 as topic 1 against the rest, on the file's own split."""
    variables = fetch(data_dir / REUTERS_FILE, url, _read_reuters)
    train, test = (variables[name].ravel().astype(np.int64) - 1 for name in ("trainIdx", "testIdx"))
    return _weighted("Reuters-21578", variables, [1], train, test)


def load_rcv1(data_dir: Path, url: str) -> Dataset:
    """Returns RCV1 as ECAT and MCAT against C15 and GCAT. The paper gives the split's sizes, and we fix its rows."""
    variables = fetch(data_dir / RCV1_FILE, url, _read_rcv1)
    classes, sizes = np.unique(variables["gnd"], return_counts=True)
    positive = classes[np.isin(sizes, [RCV1_CLASS_SIZES["ECAT"], RCV1_CLASS_SIZES["MCAT"]])].tolist()
    order = np.random.default_rng(0).permutation(sizes.sum())
    return _weighted("RCV1", variables, positive, order[:RCV1_TRAIN_SIZE], order[RCV1_TRAIN_SIZE:])


def _read_reuters(file: Path) -> dict[str, Any]:
    variables = _read(file, {"fea": (8293, 18933), "gnd": (8293, 1), "trainIdx": (5946, 1), "testIdx": (2347, 1)})
    words = scipy.sparse.csr_matrix(variables["fea"], dtype=np.float64)
    topics = variables["gnd"]
    rows = np.concatenate([variables[name].ravel() for name in ("trainIdx", "testIdx")])
    counts = {
        "counts above zero": (words.count_nonzero(), 389_455),
        "words": (words.sum(), 560_940),
        "topics": (len(np.unique(topics)), 65),
        "articles of topic 1": ((topics == 1).sum(), 3713),
        "articles in its split": (np.isin(np.arange(1, 8294), rows).sum(), 8293),
    }
    for name, (found, known) in counts.items():
        if found != known:
            raise UserError(f"{file} has {found:,.0f} {name}, and Reuters-21578 has {known:,}.")
    return variables


def _read_rcv1(file: Path) -> dict[str, Any]:
    variables = _read(file, {"fea": (9625, 29992), "gnd": (9625, 1)})
    _, sizes = np.unique(variables["gnd"], return_counts=True)
    if sorted(sizes) != sorted(RCV1_CLASS_SIZES.values()):
        raise UserError(f"{file} does not have the paper's four classes.")
    return variables


def _read(file: Path, shapes: dict[str, tuple[int, int]]) -> dict[str, Any]:
    variables = read_variables(file)
    for name, (rows, columns) in shapes.items():
        if name not in variables or variables[name].shape != (rows, columns):
            raise UserError(f"{file} has no variable {name} of {rows:,} x {columns:,}.")
    if scipy.sparse.issparse(variables["gnd"]):
        variables["gnd"] = variables["gnd"].toarray()
    return variables


def _weighted(
    title: str, variables: dict[str, Any], positive: list[int], train: np.ndarray, test: np.ndarray
) -> Dataset:
    """Returns the dataset with its counts weighted by tf-idf, which is learnt from the training rows."""
    counts = scipy.sparse.csr_matrix(variables["fea"], dtype=np.float64)
    targets = np.isin(variables["gnd"].ravel(), positive).astype(np.int64)
    preprocessing = Preprocessing([counts.shape[1]], sparse=True, positive=[str(label) for label in positive])
    preprocessing.learn(counts[train], standardize=False, tfidf=True)

    def examples(rows: np.ndarray) -> Examples:
        return Examples(preprocessing.transform(counts[rows], counts.dtype), targets[rows])

    return Dataset(title, examples(train), examples(test), ["-1", "1"], preprocessing)
