"""Fine-tune the shipped network on your own mesh and case, and inside another scheme than it was trained for."""

import mlgrad

# Use MeshSpec(path="channel.msh") for a mesh file.
case = mlgrad.custom(
    mlgrad.MeshSpec(cells=400),
    boundaries=dict.fromkeys(["left", "right", "bottom", "top"], "slip_wall"),
    regions=[{"disc": [0.4, 0.5, 0.2], "state": [3, 0, 0, 4]}],
)
part = mlgrad.Part({"perturbed": 4}, {"perturbed": 2}, case=case, cfl=0.4, steps=60)
data = mlgrad.DataSet({"box": part}, mlgrad.Reference(splits=1))
recipe = mlgrad.Recipe(
    batch=mlgrad.Batching(rollout=5),
    optimizer=mlgrad.Optimizer(lr=0.01),
    trainer=mlgrad.Trainer(max_epochs=2, max_steps=40, compile=False),
)
weights = mlgrad.load_weights("default")
trained = mlgrad.train(weights.network, data, "outputs/fine_tune", mlgrad.Scheme(flux="rusanov"), recipe)
print(f"validation gain {trained.initial_gain:.1f}% -> {trained.val_gain:.1f}%, in {trained.weights}")
