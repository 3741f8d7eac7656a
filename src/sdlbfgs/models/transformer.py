"""A causal transformer that predicts each next symbol. Its blocks normalize first, and it learns its positions."""

from pydantic import NonNegativeFloat, PositiveInt
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, scaled_dot_product_attention

from sdlbfgs.errors import UserError
from sdlbfgs.lightning.supervised import SupervisedModule


class Block(nn.Module):
    """Self-attention and then a feed-forward network, each with a residual connection."""

    def __init__(self, width: int, heads: int, is_causal: bool) -> None:
        super().__init__()
        self._heads = heads
        self._is_causal = is_causal
        self.project = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 3 * width))
        self.merge = nn.Linear(width, width)
        self.mlp = nn.Sequential(
            nn.LayerNorm(width), nn.Linear(width, 4 * width), nn.GELU(), nn.Linear(4 * width, width)
        )

    def forward(self, x: Tensor) -> Tensor:
        projected = self.project(x).unflatten(2, (3, self._heads, -1))
        queries, keys, values = projected.permute(2, 0, 3, 1, 4)  # each is (batch, head, place, width of a head)
        attended = scaled_dot_product_attention(queries, keys, values, is_causal=self._is_causal)
        x = x + self.merge(attended.transpose(1, 2).flatten(2))
        return x + self.mlp(x)


def blocks(width: int, layers: int, heads: int, is_causal: bool) -> nn.Module:
    if width % heads:
        raise UserError(f"model.width={width} is not a multiple of model.heads={heads}. Change one of them.")
    return nn.Sequential(*(Block(width, heads, is_causal) for _ in range(layers)))


class Transformer(SupervisedModule):
    """A decoder that gives the logits of the next symbol at each place of a window."""

    chunk_size = 64  # more would leave the processor's cache

    def __init__(
        self,
        num_features: int,
        num_classes: int,
        l2: NonNegativeFloat,
        width: PositiveInt,
        layers: PositiveInt,
        heads: PositiveInt,
    ) -> None:
        super().__init__(l2=l2)
        self.symbols = nn.Embedding(num_classes, width)
        self.places = nn.Embedding(num_features, width)
        self.body = blocks(width, layers, heads, is_causal=True)
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, num_classes))

    def forward(self, text: Tensor) -> Tensor:
        embedded = self.symbols(text) + self.places.weight[: text.shape[1]]
        return self.head(self.body(embedded))

    def criterion(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return cross_entropy(outputs.flatten(0, 1), targets.flatten())
