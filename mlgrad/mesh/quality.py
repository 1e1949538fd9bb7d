"""Figures by which to judge a mesh."""

import numpy as np

from mlgrad.mesh.mesh import Mesh, side_lengths


def mesh_quality(mesh: Mesh) -> dict[str, float]:
    """Angles are in degrees, a cell's size is the root of its area, and an equilateral cell has aspect ratio 1."""
    lengths = np.sort(side_lengths(mesh.points[mesh.triangles]), axis=1)
    short, middle, long = lengths.T
    # 4 A = 2 a b sin(angle) and a² + b² - c² = 2 a b cos(angle); the arctangent stays accurate on slivers.
    least_angle = np.degrees(np.arctan2(4 * mesh.areas, long**2 + middle**2 - short**2))
    greatest_angle = np.degrees(np.arctan2(4 * mesh.areas, short**2 + middle**2 - long**2))
    sizes = np.sqrt(mesh.areas)
    return {
        "min_angle": float(least_angle.min()),
        "max_angle": float(greatest_angle.max()),
        "max_aspect_ratio": float((np.sqrt(3) / 4 * long**2 / mesh.areas).max()),
        "min_size": float(sizes.min()),
        "max_size": float(sizes.max()),
        "max_size_jump": float((sizes[mesh.twin % mesh.cells] / sizes).max()),
    }
