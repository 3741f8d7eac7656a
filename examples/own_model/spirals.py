"""A model and a dataset of your own. From the repository's root:

sdlbfgs-train --config-dir examples/own_model optimizer=sdlbfgs_auto dataset=spirals model=two_layers
"""

import numpy as np
from torch import nn


class TwoLayers(nn.Sequential):
    def __init__(self, num_features, num_classes, width):
        hidden = nn.Linear(num_features, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh()
        super().__init__(*hidden, nn.Linear(width, num_classes))


def spirals(seed, size):
    rng = np.random.default_rng(seed)
    arm, radius = rng.integers(3, size=size), rng.uniform(0.2, 2, size)
    angle = 3 * radius + 2 * np.pi * arm / 3 + rng.normal(0, 0.2, size)
    return radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)]), np.array(["red", "green", "blue"])[arm]
