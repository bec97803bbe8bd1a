"""Densities as entries of a safetensors file. docs/networks.md describes them."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from solver.densities.chart import Chart
from solver.densities.density import Density, Stage
from solver.densities.head import Head, Units
from solver.networks.polynomials import Polynomial
from solver.problem import Domain
from solver.sampling.gaussians import Gaussians
from solver.solution.files import FORMAT_VERSION, packed, unpacked

_MIXTURE = ("log_shares", "means", "factors")


def saved_densities(densities: Sequence[Density], extra: dict[str, str] | None = None) -> bytes:
    """Write densities of one problem. The time of each is its `stop`."""
    domain = densities[0].chart.domain
    arrays: dict[str, NDArray[Any]] = {
        "low": np.array(domain.low, dtype=float),
        "high": np.array(domain.high, dtype=float),
        "periodic": np.array(domain.periodic),
    }

    def described(density: Density, suffix: str = "") -> dict[str, Any]:
        # Named by their time, so that the stages of later times share the arrays of earlier ones.
        name = f"at{density.stop!r}{suffix}"

        def array(key: str, tensor: Tensor) -> str:
            arrays[f"{name}.{key}"] = tensor.contiguous().cpu().numpy()
            return f"{name}.{key}"

        def polynomial(key: str, held: Polynomial) -> dict[str, str]:
            return {k: array(f"{key}.{k}", getattr(held, k)) for k in ("factors", "coefficients")}

        entry: dict[str, Any] = {
            "start": density.start,
            "stop": density.stop,
            "axes": domain.dimension,
            "above": density.chart.above,
            "below": density.chart.below,
            "radial_spreads": density.radial_spreads.tolist(),
            "frame": polynomial("frame", density.frame),
        }
        if head := density.head:
            entry["units"] = [
                {"kind": units.kind, "weights": array(f"units{place}", units.weights)}
                for place, units in enumerate(head.units)
            ]
            entry["output"] = polynomial("output", head.output)
        if stage := density.stage:
            entry["move"], entry["strides"] = polynomial("move", stage.move), stage.strides
            entry["earlier"] = described(stage.earlier)
        if envelope := density.envelope:
            entry["envelope"] = {k: array(k, getattr(envelope, k)[0]) for k in _MIXTURE}
            entry["margin"] = density.margin
        if others := density.others:
            entry["others"] = [described(o, f".other{place}") for place, o in enumerate(others)]
        return entry

    entries = [{"time": density.stop, "density": described(density)} for density in densities]
    metadata = {
        "format": "nsl",
        "format_version": str(FORMAT_VERSION),
        "columns": json.dumps(domain.names),
        "networks": json.dumps(entries),
    }
    return packed(arrays, metadata | (extra or {}))


def loaded_densities(
    content: bytes, domain: Domain, device: torch.device | str = "cpu"
) -> list[Density]:
    """Read the densities of a file."""
    arrays, metadata = unpacked(content)

    def tensor(name: str) -> Tensor:
        return torch.tensor(arrays[name], device=device)

    def polynomial(entry: dict[str, str]) -> Polynomial:
        return Polynomial(tensor(entry["factors"]), tensor(entry["coefficients"]))

    def density(entry: dict[str, Any]) -> Density:
        chart = Chart(domain, tuple(entry["above"]), tuple(entry["below"]))
        head = stage = envelope = None
        if "units" in entry:
            units = tuple(Units(each["kind"], tensor(each["weights"])) for each in entry["units"])
            head = Head(len(chart.sources), units, polynomial(entry["output"]))
        if "move" in entry:
            stage = Stage(polynomial(entry["move"]), density(entry["earlier"]), entry["strides"])
        if "envelope" in entry:
            envelope = Gaussians(*(tensor(entry["envelope"][key])[None] for key in _MIXTURE))
        spreads = torch.tensor(entry["radial_spreads"], dtype=torch.float64, device=device)
        span = (entry["start"], entry["stop"], polynomial(entry["frame"]))
        margin, others = entry.get("margin", 0.0), tuple(map(density, entry.get("others", ())))
        return Density(chart, *span, spreads, head, stage, envelope, margin, others)

    return [density(entry["density"]) for entry in json.loads(metadata["networks"])]
