"""The Lightning DataModule."""

from collections.abc import Iterator, Sequence
from itertools import count

import torch
from lightning.pytorch import LightningDataModule
from torch.utils.data import DataLoader

from mlgrad.data.generate import StoredPart
from mlgrad.data.settings import Batching
from mlgrad.data.windows import Batch, Batches
from mlgrad.solver.settings import Stepping


class TrajectoryData(LightningDataModule):
    """Serves one endless stream of batches from the trainer's current update on, so a run can resume at any update."""

    def __init__(self, parts: Sequence[StoredPart], batching: Batching, seed: int, stepping: Stepping | None) -> None:
        super().__init__()
        self.parts, self.batching, self.seed, self.stepping = parts, batching, seed, stepping

    def train_dataloader(self) -> Iterator[Batch]:
        assert self.trainer is not None
        batches = Batches(
            self.parts, self.batching, self.seed, self.stepping, self.trainer.global_rank, self.trainer.world_size
        )
        # A generator: this line runs at the first batch, after a checkpoint has restored the count.
        updates = count(self.trainer.global_step)
        yield from DataLoader(batches, batch_size=None, sampler=updates, num_workers=self.batching.workers)

    def transfer_batch_to_device(self, batch: Batch, device: torch.device, dataloader_idx: int) -> Batch:
        return batch.to(device)
