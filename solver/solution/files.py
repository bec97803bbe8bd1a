"""Networks and grids as safetensors. docs/networks.md describes the format."""

import json
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import safetensors.numpy
import torch
from numpy.typing import NDArray

from solver.errors import NslError
from solver.grids.graded import GradedGrid
from solver.grids.grid import Grid
from solver.networks.inputs import as_program, from_program
from solver.networks.mlp import Mlp
from solver.networks.network import Network, Span
from solver.problem import Problem
from solver.problem.box import OVERHANG, Box
from solver.solution.overflow import moved_back, moved_to_tensors

# A file has the lowest version that can hold it, so that older readers still open networks.
NETWORK_VERSION, GRID_VERSION, GRADED_VERSION = 1, 2, 3
FORMAT_VERSION = GRADED_VERSION
# The keys of an entry that earlier versions would misread. They can safely pass over `later`.
VERSION_OF_KEY = {"grid": GRID_VERSION, "inputs": GRADED_VERSION, "graded": GRADED_VERSION}
VERSION_OF_KEY["fields"] = GRADED_VERSION
_LENGTH_BYTES = 8


def saved(networks: Sequence[tuple[float, Network]], extra: dict[str, str] | None = None) -> bytes:
    """Write networks of one problem, each with its time."""
    domain = networks[0][1].box.domain
    arrays: dict[str, NDArray[Any]] = {
        "low": np.array(domain.low, dtype=float),
        "high": np.array(domain.high, dtype=float),
        "periodic": np.array(domain.periodic),
    }

    def described(name: str, mlp: Mlp) -> dict[str, Any]:
        for layer, weight in enumerate(mlp.weights):
            arrays[f"{name}.{layer}"] = weight.contiguous().cpu().numpy()
        return {"name": name, "activations": mlp.activations, "residual": mlp.residual}

    def parts(name: str, network: Network) -> dict[str, Any]:
        if isinstance(network, GradedGrid):
            rows = {f"{name}.nodes.{column}": row for column, row in enumerate(network.nodes)}
            held = {f"{name}.graded": network.values, **rows}
            arrays.update({key: tensor.cpu().numpy() for key, tensor in held.items()})
            return {"graded": f"{name}.graded", "nodes": list(rows), "stencils": network.widths}
        if isinstance(network, Grid):
            arrays[f"{name}.grid"] = network.values.cpu().numpy()
            return {"grid": f"{name}.grid"}
        stages = enumerate(network.stages)
        return {
            "stages": [described(f"{name}.stage{s}", stage) for s, stage in stages],
            "overhang": OVERHANG,
            "fourier": network.fourier,
            **({"inputs": as_program(network.inputs)} if network.inputs else {}),
            "head": described(f"{name}.head", network.head),
        }

    def entry(name: str, network: Network, field: str = "") -> dict[str, Any]:
        if network.fields:
            fields = {f: entry(f"{name}.{f}", own, f".{f}") for f, own in network.fields.items()}
            return {**next(iter(fields.values())), "fields": fields}
        # A span is named by its start, so the saved times within it share its weights.
        later = [
            {"start": s.start, "stop": s.stop, **entry(f"from{s.start!r}{field}", s.network)}
            for s in network.later
        ]
        return {
            **parts(name, network),
            "offset": network.offset,
            "scale": network.scale,
            "bounds": [bound if math.isfinite(bound) else None for bound in network.bounds],
            **({"later": later} if later else {}),
        }

    entries = [{"time": time, **entry(str(i), net)} for i, (time, net) in enumerate(networks)]
    version = max(VERSION_OF_KEY.get(key, NETWORK_VERSION) for each in entries for key in each)
    metadata = {
        "format": "nsl",
        "format_version": str(version),
        "columns": json.dumps(domain.names),
        "networks": json.dumps(entries),
    }
    return packed(arrays, metadata | (extra or {}))


def packed(arrays: dict[str, NDArray[Any]], metadata: dict[str, str]) -> bytes:
    """Write a safetensors file."""
    content = safetensors.numpy.save(*moved_to_tensors(arrays, metadata))
    # The library writes the metadata in a random order. Equal networks should be equal files.
    header, body = _split(content)
    text = json.dumps(header, sort_keys=True, separators=(",", ":")).encode()
    text += b" " * (-len(text) % _LENGTH_BYTES)
    return len(text).to_bytes(_LENGTH_BYTES, "little") + text + body


def unpacked(content: bytes) -> tuple[dict[str, NDArray[Any]], dict[str, str]]:
    """Return a file's arrays and its metadata."""
    metadata = _split(content)[0]["__metadata__"]
    if int(metadata["format_version"]) > FORMAT_VERSION:
        raise NslError("This network was written by a newer version of nsl. Upgrade to read it.")
    return moved_back(safetensors.numpy.load(content), metadata)


def loaded(content: bytes, box: Box) -> list[tuple[float, Network]]:
    """Read the networks of a file onto the device of their problem's box."""
    arrays, metadata = unpacked(content)

    def mlp(entry: dict[str, Any]) -> Mlp:
        names = (f"{entry['name']}.{layer}" for layer in range(len(entry["activations"])))
        weights = tuple(torch.tensor(arrays[name], device=box.low.device) for name in names)
        return Mlp(weights, tuple(entry["activations"]), entry["residual"])

    def network(entry: dict[str, Any]) -> Network:
        if "fields" in entry:
            fields = {name: network(own) for name, own in entry["fields"].items()}
            return replace(next(iter(fields.values())), fields=fields)
        low, high = entry["bounds"]
        bounds = (-math.inf if low is None else low, math.inf if high is None else high)
        if "graded" in entry:
            names, device = (entry["graded"], *entry["nodes"]), box.low.device
            values, *nodes = (torch.as_tensor(arrays[name], device=device) for name in names)
            scaling = {"offset": entry["offset"], "scale": entry["scale"]}
            return GradedGrid(box, **scaling, bounds=bounds, values=values, nodes=tuple(nodes))
        if "grid" in entry:
            values = torch.as_tensor(arrays[entry["grid"]], device=box.low.device)
            offset, scale = entry["offset"], entry["scale"]
            return Grid(box, offset=offset, scale=scale, bounds=bounds, values=values)
        return Network(
            box,
            mlp(entry["head"]),
            tuple(map(mlp, entry["stages"])),
            entry["fourier"],
            entry["offset"],
            entry["scale"],
            bounds,
            from_program(entry["inputs"]) if "inputs" in entry else None,
            tuple(Span(s["start"], s["stop"], network(s)) for s in entry.get("later", ())),
        )

    return [(entry["time"], network(entry)) for entry in json.loads(metadata["networks"])]


def bundle(problem: Problem, networks: Sequence[tuple[float, bytes]]) -> bytes:
    """Join the networks of some steps into one file, which also carries the problem."""
    box, extra = Box(problem.covered), problem_entries(problem)
    return saved([(time, loaded(content, box)[0][1]) for time, content in networks], extra)


def problem_entries(problem: Problem) -> dict[str, str]:
    """Return the metadata by which a file carries its problem."""
    return {
        "problem": problem.spec.model_dump_json(exclude_unset=True, by_alias=True, warnings=False),
        "boundary_enforcement": problem.settings.boundary_enforcement or "weak",
    }


def _split(content: bytes) -> tuple[dict[str, Any], memoryview]:
    end = _LENGTH_BYTES + int.from_bytes(content[:_LENGTH_BYTES], "little")
    return json.loads(content[_LENGTH_BYTES:end]), memoryview(content)[end:]
