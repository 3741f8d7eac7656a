import numpy as np
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st

from sdlbfgs.data import synthetic
from sdlbfgs.data.batches import ResidentExamples
from sdlbfgs.data.dataset import Examples
from sdlbfgs.data.sampler import BatchSampler


@given(density=st.sampled_from([0, 0.05, 0.5]), rows=st.lists(st.integers(0, 19), min_size=1), seed=st.integers(0, 9))
def test_sparse_rows_act_as_their_dense_copy(density, rows, seed):
    matrix = scipy.sparse.random(20, 7, density, "csr", random_state=seed)
    examples = ResidentExamples(Examples(matrix, np.arange(20)), torch.float64, torch.device("cpu"))
    for indices in (torch.tensor(rows), slice(rows[0], 20)):
        inputs, targets = examples.take(indices)
        dense = torch.tensor(matrix.toarray())[indices]
        weights = torch.arange(21.0).double().view(7, 3)
        slopes = torch.arange(len(dense)).double()
        torch.testing.assert_close(inputs @ weights, dense @ weights)
        torch.testing.assert_close(inputs @ weights[0, :1].repeat(7).add(1), dense.sum(dim=1))
        total = torch.ones(7).double()
        inputs.add_weighted_rows(slopes, total)
        torch.testing.assert_close(total, 1 + slopes @ dense)
        assert targets.tolist() == torch.arange(20)[indices].tolist()


def test_a_pass_has_no_example_twice_and_the_next_has_another_order():
    sampler = BatchSampler(103, 10, (0,))
    first, second = (torch.cat([sampler.batch(k)[1] for k in range(start, start + 10)]) for start in (0, 10))
    assert len(first.unique()) == len(second.unique()) == 100
    assert not torch.equal(first, second)
    assert torch.equal(BatchSampler(103, 10, (0,)).batch(13)[1], second[30:40])


def test_the_generator_is_the_papers():
    dataset = synthetic.load(0, 500, 0.05, 4000, 100, stream=True, start="paper")
    rows = dataset.train.features.toarray()
    assert set((rows != 0).sum(axis=1)) == {25}
    assert 0.49 < rows[rows != 0].mean() < 0.51
    assert 140 < (rows != 0).sum(axis=0).min() <= (rows != 0).sum(axis=0).max() < 260
    assert 0.2 < dataset.train.targets.mean() < 0.8
    assert 0 <= dataset.start(500).min() < 0.1
    assert 4.9 < dataset.start(500).max() <= 5
    assert (dataset.stream(0).features != dataset.stream(1).features).nnz
    assert not (dataset.stream(1).features != dataset.stream(1).features).nnz
