"""A field beside the network in a step's file. Downloads hold the networks alone."""

import json
from typing import Any

import numpy as np
import torch
from torch import Tensor

from solver.plasma.evolution import Evolution
from solver.plasma.history import FieldHistory
from solver.plasma.modes import Modes
from solver.plasma.polynomials import Polynomials
from solver.problem.box import Box
from solver.solution.files import packed, unpacked

AHEAD = "field"
"""The name of the field from a network's time to the next network's."""
FEATURES = "features"
"""The name of particles on narrow features, which a query could not trace from the start."""


class Attachments:
    """The named parts of one file."""

    def __init__(self, content: bytes, box: Box) -> None:
        self._arrays, self._metadata = unpacked(content)
        self._box = box

    def __contains__(self, name: str) -> bool:
        return name in self._metadata

    def content(self) -> bytes:
        """Return the file."""
        return packed(self._arrays, self._metadata)

    def put(self, name: str, facts: dict[str, Any], **tensors: Tensor) -> None:
        """Add some JSON, and tensors that belong with it."""
        self._metadata[name] = json.dumps(facts)
        for key, tensor in tensors.items():
            self._arrays[f"{name}.{key}"] = np.ascontiguousarray(tensor.cpu().numpy())

    def facts(self, name: str) -> dict[str, Any]:
        """Return a part's JSON."""
        return dict(json.loads(self._metadata[name]))

    def tensor(self, name: str, key: str) -> Tensor:
        """Return one of a part's tensors."""
        return torch.tensor(self._arrays[f"{name}.{key}"], device=self._box.low.device)

    def put_evolution(self, name: str, evolution: Evolution) -> None:
        """Add a field."""
        history = evolution.history
        facts = {
            "tops": history.modes.tops,
            "columns": history.polynomials.columns,
            "degree": history.polynomials.degree,
            "escaped": evolution.escaped,
        }
        self.put(
            name,
            facts,
            times=evolution.moments.new_tensor(history.times),
            density=torch.view_as_real(history.density),
            moments=evolution.moments,
        )

    def evolution(self, name: str) -> Evolution:
        """Return a field."""
        facts = self.facts(name)
        history = FieldHistory(
            self.tensor(name, "times").tolist(),
            torch.view_as_complex(self.tensor(name, "density")),
            Modes(self._box, facts["tops"]),
            Polynomials(self._box, facts["columns"], facts["degree"]),
        )
        return Evolution(history, self.tensor(name, "moments"), facts["escaped"])
