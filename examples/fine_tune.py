"""Fine-tune the shipped network on your own mesh and case, against a sharper reference than it was trained on."""

import mlgrad

# Use MeshSpec(path="channel.msh") for a mesh file.
case = mlgrad.custom(
    mlgrad.MeshSpec(cells=400),
    boundaries=dict.fromkeys(["left", "right", "bottom", "top"], "slip_wall"),
    regions=[{"disc": [0.4, 0.5, 0.2], "state": [3, 0, 0, 4]}],
)
part = mlgrad.Part({"perturbed": 4}, {"perturbed": 2}, case=case, cfl=0.4, steps=60)
data = mlgrad.DataSet({"box": part}, mlgrad.Reference(mlgrad.Scheme(limiter="barth_jespersen", flux="hllc")))
recipe = mlgrad.Recipe(
    batch=mlgrad.Batching(rollout=5),
    optimizer=mlgrad.Optimizer(lr=3e-3),
    trainer=mlgrad.Trainer(max_epochs=2, max_steps=40, compile=False),
)
weights = mlgrad.load_weights("default")
trained = mlgrad.train(weights.network, data, "outputs/fine_tune", weights.scheme, recipe)
print(f"validation gain {trained.initial_gain:.1f}% -> {trained.val_gain:.1f}%, in {trained.weights}")
