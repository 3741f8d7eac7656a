import pytest
import torch

from sdlbfgs.training.storage.attributes import Attributes


class Carrying(torch.nn.Module):
    def __init__(self, value):
        super().__init__()
        self.carried = value
        self.constant = torch.ones(3)


@pytest.mark.parametrize("make", [torch.tensor, lambda number: [torch.tensor(number)], complex])
def test_a_value_that_takes_the_address_of_the_one_it_replaces_counts_as_changed(make):
    for number in range(1, 200):
        module = Carrying(make(-number))
        attributes = Attributes(module)
        module.carried = None
        module.carried = make(number)
        assert list(attributes.changed()) == [".carried"]
