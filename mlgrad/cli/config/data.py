"""From the `data` keys, which `generate` and `train` share, to a data set."""

from dataclasses import replace

from omegaconf import DictConfig

from mlgrad.cli.config.settings import build, checked_section, field_names, not_null, record, within
from mlgrad.data.settings import DataSet, Part, Reference
from mlgrad.mesh.generate import MeshSpec
from mlgrad.solver.settings import Scheme


def data_set(node: DictConfig, trained: Scheme) -> DataSet:
    """Its reference takes the gradient of the trained scheme unless it names one. A part that is null is left out."""
    given = not_null(node.reference)
    scheme = {key: given.pop(key) for key in field_names(Scheme) if key in given}
    reference = record(Reference, given | {"scheme": replace(Scheme(trained.gradient), **scheme)})
    parts = {}
    for name, part in not_null(node.parts or {}).items():
        with within(f"data.parts.{name}"):
            if "mesh" in checked_section(part, field_names(Part)):
                part["mesh"] = record(MeshSpec, part["mesh"])
            if part.get("case") is not None:
                part["case"] = build(node.parts[name].case, mesh=part.get("mesh"))
            parts[str(name)] = Part(**part)
    return DataSet(parts, reference, node.seed)
