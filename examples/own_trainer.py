"""Train with a Lightning Trainer of your own, test the best checkpoint, and keep its weights for `weights=PATH`."""

from lightning.pytorch import Trainer, seed_everything
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint

import mlgrad

seed_everything(0)
part = mlgrad.Part(train={"mild": 3}, validation={"mild": 2}, mesh=mlgrad.MeshSpec(cells=300), co=0.03, steps=100)
data = mlgrad.TrajectoryData(mlgrad.DataSet({"square": part}), mlgrad.Batching(size=2, rollout=2))
module = mlgrad.LearnedGradient(mlgrad.Equivariant(), mlgrad.Scheme(limiter="venkatakrishnan"))

best = ModelCheckpoint(monitor="val/gain", mode="max")
trainer = Trainer(
    max_epochs=3,
    max_steps=60,
    log_every_n_steps=10,
    gradient_clip_val=1.0,
    callbacks=[best, EarlyStopping("val/gain", mode="max", patience=2)],
    default_root_dir="outputs/own_trainer",
)
trainer.fit(module, datamodule=data)

module = mlgrad.LearnedGradient.load_from_checkpoint(best.best_model_path)
(scores,) = trainer.test(module, datamodule=data)
mlgrad.save_weights("outputs/own_trainer/weights.safetensors", module.network, module.scheme)
