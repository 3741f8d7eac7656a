"""A causal transformer that predicts each next symbol. Its blocks normalize first, and it learns its positions."""

from pydantic import NonNegativeFloat, PositiveInt
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, scaled_dot_product_attention

from sdlbfgs.errors import UserError
from sdlbfgs.lightning.supervised import SupervisedModule


class DecoderBlock(nn.Module):
    """Causal self-attention and then a feed-forward network, each with a residual connection."""

    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self._heads = heads
        self.project = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 3 * width))
        self.merge = nn.Linear(width, width)
        self.mlp = nn.Sequential(
            nn.LayerNorm(width), nn.Linear(width, 4 * width), nn.GELU(), nn.Linear(4 * width, width)
        )

    def forward(self, x: Tensor) -> Tensor:
        projected = self.project(x).unflatten(2, (3, self._heads, -1))
        queries, keys, values = projected.permute(2, 0, 3, 1, 4)  # each is (batch, head, place, width of a head)
        attended = scaled_dot_product_attention(queries, keys, values, is_causal=True)
        x = x + self.merge(attended.transpose(1, 2).flatten(2))
        return x + self.mlp(x)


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
        if width % heads:
            raise UserError(f"model.width={width} is not a multiple of model.heads={heads}. Change one of them.")
        self.symbols = nn.Embedding(num_classes, width)
        self.places = nn.Embedding(num_features, width)
        self.body = nn.Sequential(*(DecoderBlock(width, heads) for _ in range(layers)))
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, num_classes))

    def forward(self, text: Tensor) -> Tensor:
        embedded = self.symbols(text) + self.places.weight[: text.shape[1]]
        return self.head(self.body(embedded))

    def criterion(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return cross_entropy(outputs.flatten(0, 1), targets.flatten())
