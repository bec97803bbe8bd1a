"""The periodic cases on ScimBa's torch back end.

An epoch costs more than with JAX, but nothing is compiled, so it wins when few epochs suffice.
"""

import copy
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import torch._dynamo  # or the first optimiser would import it inside the timed part
from numpy.typing import NDArray
from scimba_torch.approximation_space.nn_space import NNxSpace
from scimba_torch.domain.meshless_domain.domain_nd import HypercubeND
from scimba_torch.integration.monte_carlo import DomainSampler, TensorizedSampler
from scimba_torch.integration.monte_carlo_parameters import UniformParametricSampler
from scimba_torch.neural_nets.coordinates_based_nets.mlp import GenericMLP
from scimba_torch.numerical_solvers.temporal_pde.neural_semilagrangian import (
    Characteristic,
    NeuralSemiLagrangian,
)
from scimba_torch.numerical_solvers.temporal_pde.time_discrete import (
    TimeDiscreteNaturalGradientProjector,
)
from scimba_torch.physical_models.temporal_pde.advection_diffusion_equation import (
    AdvectionReactionDiffusionDirichletStrongForm,
)
from scimba_torch.utils.scimba_tensors import LabelTensor

DIMENSIONS = {"periodic-3d": 3, "periodic-8d": 8}


@dataclass(frozen=True)
class Settings:
    """The choices left to a ScimBa user. The dictionaries are ScimBa's own keyword arguments."""

    dtype: str
    seed: int
    layers: list[int]
    activation: str
    network: dict[str, Any]  # for GenericMLP
    init_points: int
    init_epochs: int
    init_fit: dict[str, Any]  # for the natural-gradient projector of the initial condition
    steps: int
    points: int
    step_epochs: int
    step_fit: dict[str, Any]  # for that of the steps
    scheme: dict[str, Any]  # for Characteristic


class Solver:
    def __init__(self, name: str, end: float, settings: Settings) -> None:
        torch.set_default_dtype(getattr(torch, settings.dtype))
        torch.manual_seed(settings.seed)
        settings = copy.deepcopy(settings)  # ScimBa writes its defaults into the dictionaries
        self.settings, self.dt = settings, end / settings.steps
        dim = DIMENSIONS[name]

        def initial(x: LabelTensor, mu: LabelTensor) -> torch.Tensor:
            return 2 + torch.sin(math.pi * (x.x.sum(dim=1, keepdim=True) - (dim - 1) / 2))

        box = HypercubeND([(-1.0, 1.0)] * dim, is_main_domain=True)
        sampler = TensorizedSampler([DomainSampler(box), UniformParametricSampler([])])
        network = {"layer_sizes": settings.layers, "activation_type": settings.activation}
        self.space = NNxSpace(1, 0, GenericMLP, box, sampler, **network, **settings.network)
        # The default velocity is (1, ..., 1), and the scheme takes the diffusion from the feet.
        pde = AdvectionReactionDiffusionDirichletStrongForm(
            self.space, u0=initial, zero_diffusion=True, constant_advection=True
        )
        self.scheme = NeuralSemiLagrangian(
            Characteristic(pde, periodic=True, diffusion_coefficient=0.1, **settings.scheme),
            TimeDiscreteNaturalGradientProjector(pde, **settings.step_fit),
            projector_init=TimeDiscreteNaturalGradientProjector(pde, **settings.init_fit),
        )

    def solve(self) -> float:
        """Fit the initial condition and take the steps. Return the time spent compiling."""
        s = self.settings
        self.scheme.initialization(epochs=s.init_epochs, n_collocation=s.init_points, silent=True)
        for n in range(s.steps):  # scheme.solve() sums dt, and rounding can add a step
            self.scheme.update(
                n * self.dt, self.dt, epochs=s.step_epochs, n_collocation=s.points, silent=True
            )
        return 0.0

    def evaluate(self, points: NDArray[np.float64]) -> NDArray[np.float64]:
        x = torch.as_tensor(points, dtype=torch.get_default_dtype())
        with torch.no_grad():
            values = self.space.evaluate(LabelTensor(x), LabelTensor(x[:, :0])).w
        return np.asarray(values[:, 0].numpy(), dtype=np.float64)
