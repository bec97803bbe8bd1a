"""The cases on ScimBa's JAX back end: seconds of compilation, then the cheaper epochs."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scimba_jax
from numpy.typing import NDArray
from scimba_jax.domains.meshless_domains.base import VolumetricDomain
from scimba_jax.domains.meshless_domains.domains_2d import Disk2D
from scimba_jax.domains.meshless_domains.domains_nd import HypercubeND
from scimba_jax.nonlinear_approximation.approximation_spaces.approximation_spaces import (
    ApproximationSpace,
)
from scimba_jax.nonlinear_approximation.integration.monte_carlo import (
    DomainSampler,
    TensorizedSampler,
)
from scimba_jax.nonlinear_approximation.integration.monte_carlo_parameters import (
    UniformParametricSampler,
)
from scimba_jax.nonlinear_approximation.networks.mlp import MLP
from scimba_jax.nonlinear_approximation.numerical_solvers.neural_semi_lagrangian import (
    NeuralSemiLagrangian,
)


@dataclass(frozen=True)
class Settings:
    """The choices left to a ScimBa user. The dictionaries are ScimBa's own keyword arguments."""

    dtype: str
    seed: int
    layers: list[int]
    activation: str
    network: dict[str, Any]  # for MLP
    warmup: dict[str, Any]  # for a first initialize(), skipped if empty
    init_points: int
    init_epochs: int
    init_fit: dict[str, Any]  # for initialize()
    steps: int
    points: int
    step_epochs: int
    step_fit: dict[str, Any]  # for solve()
    scheme: dict[str, Any]  # for NeuralSemiLagrangian


@dataclass(frozen=True)
class Problem:
    domain: VolumetricDomain
    parameters: list[tuple[float, float]]
    initial: Callable[..., jax.Array]
    equation: dict[str, Any]  # for NeuralSemiLagrangian


class PeriodicBox(HypercubeND):
    """A box without faces: ScimBa would spend seconds compiling unused samplers for them."""

    def get_all_bc_domains(self) -> tuple[list[Any], list[Any], list[Any]]:
        return [], [], []


def periodic(dim: int) -> Problem:
    def initial(x: jax.Array) -> jax.Array:
        return 2 + jnp.sin(math.pi * (jnp.sum(x, axis=-1, keepdims=True) - (dim - 1) / 2))

    equation = {
        "advection_field": lambda t, x: jnp.ones_like(x),
        "exact_characteristic_foot": lambda t, x, dt: x - dt,
        "periodic": True,
        "domain_bounds": ((-1.0,), (1.0,)),  # indexed by variable, not by axis
        "diffusion_coefficient_x": 0.1,
    }
    return Problem(PeriodicBox([(-1.0, 1.0)] * dim, is_main_domain=True), [], initial, equation)


def rotation() -> Problem:
    def initial(x: jax.Array, mu: jax.Array) -> jax.Array:
        squared = (x[..., :1] - mu[..., 1:]) ** 2 + x[..., 1:] ** 2
        return 1 + jnp.exp(-squared / (2 * mu[..., :1] ** 2))

    def velocity(t: jax.Array, x: jax.Array, mu: jax.Array) -> jax.Array:
        return math.tau * jnp.stack([-x[..., 1], x[..., 0]], axis=-1)

    def foot(t: jax.Array, x: jax.Array, mu: jax.Array, dt: float) -> jax.Array:
        c, s = math.cos(math.tau * dt), math.sin(math.tau * dt)
        return jnp.stack([c * x[..., 0] + s * x[..., 1], c * x[..., 1] - s * x[..., 0]], axis=-1)

    disk = Disk2D((0.0, 0.0), 1.0, is_main_domain=True)
    equation = {"advection_field": velocity, "exact_characteristic_foot": foot}
    return Problem(disk, [(0.05, 0.1), (0.2, 0.4)], initial, equation)


def vlasov() -> Problem:
    def initial(x: jax.Array) -> jax.Array:
        return jnp.exp(-(x[..., 1:] ** 2) / 2) / math.sqrt(math.tau)

    box = PeriodicBox([(0.0, math.tau), (-6.0, 6.0)], is_main_domain=True)
    equation = {
        "advection_field": lambda t, x: jnp.stack([x[..., 1], jnp.sin(x[..., 0])], axis=-1),
        "periodic": True,
        "domain_bounds": (((0.0, -6.0),), ((math.tau, 6.0),)),
    }
    return Problem(box, [], initial, equation)


PROBLEMS: dict[str, Callable[[], Problem]] = {
    "periodic-3d": lambda: periodic(3),
    "periodic-8d": lambda: periodic(8),
    "rotation-2d": rotation,
    "vlasov-1d1v": vlasov,
}


class Solver:
    def __init__(self, name: str, end: float, settings: Settings) -> None:
        scimba_jax.set_default_dtype(getattr(jnp, settings.dtype))
        problem = PROBLEMS[name]()
        self.settings, self.initial = settings, problem.initial
        self.key, key = jax.random.split(jax.random.PRNGKey(settings.seed))

        sizes = {"x": problem.domain.dim, "mu": len(problem.parameters)}
        model_type = "x_mu" if problem.parameters else "x"
        samplers = [DomainSampler(problem.domain)]
        if problem.parameters:
            samplers.append(UniformParametricSampler(problem.parameters))
        # ScimBa takes these options as tuples, which JSON lacks.
        options = {k: tuple(v) if isinstance(v, list) else v for k, v in settings.network.items()}
        mlp = MLP(sum(sizes.values()), 1, settings.layers, settings.activation, key=key, **options)
        self.space = ApproximationSpace(sizes, [(mlp, "scalar", None)], model_type)
        self.scheme = NeuralSemiLagrangian(
            problem.domain,
            (0.0, end * (1 + 1e-12)),  # int(end / dt) steps could be one too few
            TensorizedSampler(samplers, model_type=model_type, bc=False),
            end / settings.steps,
            model_type=model_type,
            **problem.equation,
            **settings.scheme,
        )

    def solve(self) -> float:
        """Fit the initial condition and take the steps. Return the time spent compiling."""
        compilations: list[float] = []

        def record(event: str, duration_secs: float, **_: str | int) -> None:
            if event.endswith("backend_compile_duration"):
                compilations.append(duration_secs)

        jax.monitoring.register_event_duration_secs_listener(record)
        s, key, scheme, space = self.settings, self.key, self.scheme, self.space
        if s.warmup:
            key, scheme = scheme.initialize(key, space, self.initial, **s.warmup)
            space = scheme.space
        key, scheme = scheme.initialize(
            key, space, self.initial, s.init_epochs, s.init_points, **s.init_fit
        )
        _, scheme = scheme.solve(
            key, scheme.space, s.step_epochs, s.points, no_tqdm=True, **s.step_fit
        )
        self.space = scheme.space
        jax.block_until_ready(jax.tree.leaves(self.space))
        return sum(compilations)

    def evaluate(self, points: NDArray[np.float64]) -> NDArray[np.float64]:
        values = jax.jit(jax.vmap(self.space.models[0]))(points)
        return np.asarray(values, dtype=np.float64)[:, 0]
