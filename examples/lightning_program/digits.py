"""An ordinary Lightning program. It runs by itself, and also, with no edit, in the framework:

sdlbfgs-train --config-dir examples/lightning_program optimizer=autosoap budget.epochs=10 \
    dataset=custom dataset._target_=digits.Digits model=custom model._target_=digits.Classifier
"""

import pytorch_lightning as pl
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, Dataset


class Images(Dataset):
    def __init__(self, images, labels, augment=False):
        self.images, self.labels, self.augment = images, labels, augment

    def __len__(self):
        return len(self.labels)

    def __getitem__(self, index):
        image = self.images[index]
        if self.augment:
            image = image.roll(int(torch.randint(-1, 2, ())), dims=-1) + 0.05 * torch.randn_like(image)
        return {"image": image, "label": self.labels[index]}


class Digits(pl.LightningDataModule):
    def setup(self, stage):
        digits = load_digits()  # by Alpaydin and Kaynak; it comes with scikit-learn
        images, labels = torch.tensor(digits.images / 16).float().unsqueeze(1), torch.tensor(digits.target)
        self.train = Images(images[:1200], labels[:1200], augment=True)
        self.val, self.test = Images(images[1200:1500], labels[1200:1500]), Images(images[1500:], labels[1500:])

    def train_dataloader(self):
        return DataLoader(self.train, batch_size=64, shuffle=True)

    def val_dataloader(self):
        return DataLoader(self.val, batch_size=256)

    def test_dataloader(self):
        return DataLoader(self.test, batch_size=256)


class Classifier(pl.LightningModule):
    def __init__(self, channels=16, dropout=0.0, lr=3e-3):
        super().__init__()
        self.save_hyperparameters()
        features = nn.Conv2d(1, channels, 3), nn.ReLU(), nn.Conv2d(channels, channels, 3), nn.ReLU()
        as_row = nn.Sequential(nn.Flatten(), nn.Dropout(dropout))
        self.layers = nn.Sequential(*features, as_row, nn.Linear(16 * channels, 10))

    def training_step(self, batch, batch_idx):
        loss = cross_entropy(self.layers(batch["image"]), batch["label"])
        self.log("train_loss", loss)
        return loss

    def validation_step(self, batch, batch_idx):
        self.measure(batch, "val")

    def test_step(self, batch, batch_idx):
        self.measure(batch, "test")

    def measure(self, batch, stage):
        scores = self.layers(batch["image"])
        self.log(f"{stage}_loss", cross_entropy(scores, batch["label"]))
        self.log(f"{stage}_accuracy", (scores.argmax(dim=1) == batch["label"]).float().mean(), prog_bar=True)

    def configure_optimizers(self):
        return torch.optim.AdamW(self.parameters(), lr=self.hparams.lr)


if __name__ == "__main__":
    pl.Trainer(max_epochs=10, logger=False, enable_checkpointing=False).fit(Classifier(), datamodule=Digits())
