"""A graph network of your own. PyTorch evaluates it every fourth step, and the fused kernels take the steps."""

import torch
from torch import nn

import mlgrad


class GraphNetwork(mlgrad.Network):
    """Each of `rounds` passes messages across the faces, so alpha sees that many rings of cells further."""

    def __init__(self, width: int = 8, rounds: int = 2) -> None:
        super().__init__(width=width, rounds=rounds)
        self.encode, self.decode = nn.Linear(2, width), nn.Linear(2 * width + 2, 4)
        self.layers = nn.ModuleList(nn.Linear(2 * width, width) for _ in range(rounds))
        nn.init.zeros_(self.decode.weight)  # it starts as the classical scheme
        nn.init.zeros_(self.decode.bias)

    def forward(self, stencil: mlgrad.Stencil) -> torch.Tensor:
        jumps = stencil.differences[..., [0, 3], :, :] / stencil.center[..., [0, 3], None, :]
        faces = (10 * jumps).tanh().movedim(-3, -1)  # [..., 3, N, 2]
        cells = self.encode(faces).relu().mean(-3)  # [..., N, width]
        for layer in self.layers:
            around = cells[..., stencil.neighbours, :].mean(-3)
            cells = cells + layer(torch.cat([cells, around], -1)).relu()
        beyond = cells[..., stencil.neighbours, :]
        pairs = torch.cat([cells.unsqueeze(-3).expand_as(beyond), beyond, faces], -1)
        return self.decode(pairs).tanh().movedim(-1, -3)


if __name__ == "__main__":
    run = mlgrad.simulate(mlgrad.shock_tube(mlgrad.MeshSpec(cells=600)), mlgrad.Scheme(refresh=4), GraphNetwork())
    print(f"{run.step} steps on {run.engine}; least pressure {run.min_pressure:.3f}")
