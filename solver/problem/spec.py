"""The shape of a problem document. What its formulas mean is settled in `build`."""

import sys
from typing import Annotated, Any, Literal

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    PlainValidator,
    Tag,
    WithJsonSchema,
)

MAX_COLUMNS = 256
# Of those, the forms that are solved on a box take this many.
MAX_AXES = 32
MAX_PARAMETERS = 16
MAX_TABLE_DIMENSIONS = 4
MAX_TITLE_LENGTH = 200
MAX_POINT_SOURCES = 256
MAX_FIELDS = 16
# Pydantic puts these into the location of an error, but the document has no such keys.
UNION_TAGS = ("<scalar>", "<diagonal>", "<matrix>")


def _expression(value: object) -> float | str:
    if isinstance(value, str):
        return value
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise ValueError('Give a number, or a formula in quotes such as "2*pi".')
    if not abs(value) <= sys.float_info.max:
        raise ValueError("Give a finite number, smaller than 1e308 in size.")
    return value


def _whole(value: object) -> object:
    # JSON does not tell 16.0 or 1e4 from an integer.
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _depth_tag(value: object) -> str:
    if not isinstance(value, list):
        return UNION_TAGS[0]
    return UNION_TAGS[2] if value and isinstance(value[0], list) else UNION_TAGS[1]


Expression = Annotated[float | str, PlainValidator(_expression, json_schema_input_type=float | str)]
Expressions = Annotated[list[Expression], Field(min_length=1, max_length=MAX_COLUMNS)]
ArrayExpression = Annotated[
    Annotated[Expression, Tag(UNION_TAGS[0])]
    | Annotated[Expressions, Tag(UNION_TAGS[1])]
    | Annotated[list[Expressions], Field(min_length=1, max_length=MAX_COLUMNS), Tag(UNION_TAGS[2])],
    Discriminator(_depth_tag),
]
Ends = Annotated[
    Annotated[Expression, Tag(UNION_TAGS[0])] | Annotated[Expressions, Tag(UNION_TAGS[1])],
    Discriminator(lambda value: UNION_TAGS[isinstance(value, list)]),
]
Form = Literal["advective", "conservative", "vlasov-poisson", "fokker-planck", "backward"]
STOCHASTIC_FORMS = ("fokker-planck", "backward")
CoordinateSystem = Literal["cartesian", "cylindrical", "spherical", "geographic"]
ConditionKind = Literal["dirichlet", "neumann", "robin", "no-flux", "flux", "transfer"]
Count = Annotated[int, Field(ge=1), BeforeValidator(_whole)]
# The entries of a table are checked with numpy, which is far quicker on millions of them.
Coordinates = Annotated[
    list[Any], WithJsonSchema({"type": "array", "items": {"type": "number"}, "minItems": 2})
]


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False)


class ParameterSpec(_Section):
    """A named range. One solve covers every value in it."""

    name: str = Field(description="What formulas call it. Case matters.")
    size: Annotated[int, Field(ge=1, le=MAX_COLUMNS), BeforeValidator(_whole)] | None = Field(
        default=None, description="Makes it a vector of this many columns, `x[1]` to `x[n]`."
    )
    min: Ends = Field(
        description='The lower end: a number or a constant formula, or "-inf" for an open axis. '
        "A vector takes one for all its columns, or a list."
    )
    max: Ends = Field(description='The upper end, given like `min`. "inf" leaves an axis open.')


class AxisSpec(ParameterSpec):
    """One direction of space."""

    periodic: bool = Field(default=False, description="Whether the two ends are joined.")


class DomainSpec(_Section):
    """A box, or a part of one."""

    axes: list[AxisSpec] = Field(min_length=1, max_length=MAX_COLUMNS, description="The box.")
    inside: Expression | None = Field(
        default=None, description="Keeps the part where this formula of the axes is positive."
    )
    coordinates: CoordinateSystem = Field(
        default="cartesian",
        description="What the axes are. `cylindrical`: r, and z if there is a second. `spherical`: "
        "r. `geographic`: longitude and latitude in degrees, and a height if there is a third; "
        "all other lengths are then metres.",
    )
    interest: dict[str, list[Expression]] = Field(
        default_factory=dict,
        description="`[min, max]` for some axes. The tolerance applies to that box alone, and "
        "only there is the solution given. A vector's name serves all its columns.",
    )


class TableSpec(_Section):
    """Gridded data, called in formulas like a function."""

    coordinates: list[Coordinates] = Field(
        min_length=1,
        max_length=MAX_TABLE_DIMENSIONS,
        description="For each argument, its grid lines in rising or falling order.",
    )
    values: list[Any] = Field(
        description="Nested lists of numbers, with null where there are no data. "
        "The outermost follows the first coordinate."
    )


class PointSourceSpec(_Section):
    """A source that is concentrated at one point."""

    at: Expressions = Field(description="Where: a formula of the parameters for each axis.")
    rate: Expression = Field(
        description="How much it adds in a unit of time: a formula of the parameters and `t`."
    )


class EquationSpec(_Section):
    """c du/dt + a.grad(u) = div(D grad(u)) - k u + s."""

    form: Form = Field(
        default="advective",
        description="`conservative` has div(a u) in place of a.grad(u). In `vlasov-poisson` the "
        "axes are positions and then velocities, and a is (v, E) with the field E of u itself. "
        "`fokker-planck` asks for the density of dX = b dt + sigma dW, and `backward` for an "
        "expectation over its paths as a function of their start.",
    )
    drift: Expressions | None = Field(
        default=None, description="b: one formula for each axis. It is 0 if it is left out."
    )
    noise: ArrayExpression | None = Field(
        default=None,
        description="sigma: one formula, a list (the diagonal), or a matrix with a row for each "
        "column of the axes. It is 0 if it is left out.",
    )
    correlation: ArrayExpression | None = Field(
        default=None, description="That of the dW: one number for every pair, or a matrix."
    )
    velocity: Expressions | None = Field(
        default=None, description="a: one formula for each axis. It is 0 if it is left out."
    )
    capacity: Expression = Field(
        default=1, description="c: heat capacity, porosity or retardation. It must be positive."
    )
    diffusion: ArrayExpression = Field(
        default=0, description="D: one formula, a list (the diagonal) or a symmetric matrix."
    )
    decay: Expression = Field(default=0, description="k: the rate at which u is lost.")
    source: Expression = Field(default=0, description="s: the rate at which u is added.")
    point_sources: list[PointSourceSpec] = Field(
        default_factory=list,
        max_length=MAX_POINT_SOURCES,
        description="Each adds rate * delta(x - at) to s.",
    )
    foot: Expressions | None = Field(
        default=None,
        description="Where the characteristic through a point at time `t` was at `t - dt`: "
        "one formula for each axis. It is checked against the velocity.",
    )


class ConditionSpec(_Section):
    """What holds on one part of the boundary, whose outward normal is n."""

    type: ConditionKind = Field(
        description="`dirichlet`: u = value. `neumann`: du/dn = value. "
        "`robin`: du/dn + coefficient u = value. `no-flux`: (a u - D grad(u)).n = 0. "
        "`flux`: (D grad(u) - a u).n = value, the total flux into the domain. "
        "`transfer`: D du/dn = coefficient (value - u)."
    )
    value: Expression | None = Field(
        default=None, description="The right-hand side. Every type but `no-flux` needs it."
    )
    coefficient: Expression | None = Field(
        default=None, description="The coefficient of a `robin` or `transfer` condition."
    )


class FieldSpec(_Section):
    """One of several fields. Every formula knows it by its name."""

    equation: EquationSpec = Field(default_factory=EquationSpec, description="Its terms.")
    initial: Expression | None = Field(
        default=None, description="The field at the start. Required unless `time.steady`."
    )
    boundary: dict[str, ConditionSpec] = Field(
        default_factory=dict, description="Its conditions, keyed as in a problem's `boundary`."
    )
    exact: Expression | None = Field(
        default=None, description="A known solution, used for metrics only."
    )


class TimeSpec(_Section):
    """The span of time, which starts at 0, or a steady state."""

    end: Expression | None = Field(
        default=None,
        description="The last time: a number or a constant formula. Required unless `steady`.",
    )
    save: list[Expression] = Field(
        default_factory=list,
        description="More times that get a network and metrics. 0 and `end` always do.",
    )
    steady: bool = Field(
        default=False, description="Whether to solve du/dt = 0. The result is at time 0."
    )


class NetworkSettings(_Section):
    """The network's architecture. What is left out is chosen automatically."""

    layers: Annotated[list[Count], Field(min_length=1)] | None = Field(
        default=None, description="The width of each hidden layer."
    )
    activation: Literal["tanh", "sin", "hat"] | None = Field(
        default=None, description="The activation function."
    )
    residual: bool | None = Field(default=None, description="Whether layers have skip links.")
    positive: bool | None = Field(default=None, description="Whether to keep u from going below 0.")


class SolverSettings(_Section):
    """How to solve. `tolerance` and `max_seconds` are enough: the rest is chosen automatically."""

    tolerance: float = Field(
        default=1e-3,
        gt=0,
        lt=1,
        description="The RMS error to reach, over the largest standard deviation of u. "
        "For a level set: the misplaced volume over the enclosed volume. For `fokker-planck`: the "
        "integral of the absolute error over the mass. For `backward`: RMS error over RMS u.",
    )
    max_seconds: float = Field(default=300.0, gt=0, description="The time budget of the solve.")
    method: Literal["nsl", "pinn", "discrete-pinn", "neural-galerkin", "grid"] = Field(
        default="nsl",
        description="`nsl` is neural semi-Lagrangian, and `grid` the classical scheme. "
        "The others are neural methods on the equation's residual.",
    )
    steps: Count | None = Field(default=None, description="The number of time steps.")
    targets: Literal["previous", "traced", "grid"] | None = Field(
        default=None,
        description="What is fitted: the previous network, data traced further back, or the "
        "solution on a finite-volume grid.",
    )
    diffusion_order: Annotated[int, Field(ge=1, le=2), BeforeValidator(_whole)] | None = Field(
        default=None, description="The order in time of the diffusion rule."
    )
    direction: Literal["backward", "forward"] | None = Field(
        default=None, description="Which way characteristics are followed."
    )
    network: NetworkSettings = Field(
        default_factory=NetworkSettings, description="The network's architecture."
    )
    optimizer: Literal["natural-gradient", "adam"] | None = Field(
        default=None, description="How to fit. `adam` is Adam followed by L-BFGS."
    )
    points: Count | None = Field(default=None, description="The number of collocation points.")
    nodes: Annotated[list[Count], Field(min_length=1, max_length=MAX_COLUMNS)] | None = Field(
        default=None, description="For `grid`: the nodes along each axis, then each parameter."
    )
    sampling: Literal["uniform", "gradient", "zero-set"] | None = Field(
        default=None, description="Where collocation points are put."
    )
    boundary_enforcement: Literal["strong", "weak"] | None = Field(
        default=None, description="Whether boundary values are built into the network or fitted."
    )
    poisson: Literal["fourier", "pinn"] | None = Field(
        default=None, description="How `vlasov-poisson` finds the potential of the density."
    )
    seed: Annotated[int, Field(ge=0, lt=2**32), BeforeValidator(_whole)] = Field(
        default=0, description="The seed of every random choice."
    )
    precision: Literal["float32", "float64"] | None = Field(
        default=None, description="The floating-point type of the fit."
    )
    device: Literal["cpu", "cuda"] | None = Field(default=None, description="Where to compute.")


class ProblemSpec(_Section):
    """An advection-diffusion problem. Wherever a formula goes, a number does too."""

    name: str | None = Field(default=None, max_length=MAX_TITLE_LENGTH, description="A title.")
    domain: DomainSpec = Field(description="Where the equation holds.")
    parameters: list[ParameterSpec] = Field(
        default_factory=list,
        max_length=MAX_COLUMNS,
        description="Ranges of values that one solve covers.",
    )
    definitions: dict[str, ArrayExpression] = Field(
        default_factory=dict,
        description="Named formulas, in any order, without cycles. A list is a vector, and a list "
        "of rows a matrix.",
    )
    tables: dict[str, TableSpec] = Field(
        default_factory=dict, description="Named gridded data, called like functions."
    )
    equation: EquationSpec = Field(
        default_factory=EquationSpec,
        description="The terms of the equation. Required unless there are `fields`.",
    )
    fields: dict[str, FieldSpec] = Field(
        default_factory=dict,
        min_length=1,
        max_length=MAX_FIELDS,
        description="Coupled fields by name, in place of `equation`, `initial`, `boundary` and "
        "`exact`.",
    )
    initial: Expression | None = Field(
        default=None,
        description="u at the start. `t` is 0 in it. `time.steady` and `backward` have none.",
    )
    terminal: Expression | None = Field(
        default=None, description="For `backward`, in place of `initial`: u at `time.end`."
    )
    boundary: dict[str, ConditionSpec] = Field(
        default_factory=dict,
        description="Conditions keyed by `x-` or `x+` (the faces of axis `x`), "
        "`wall` (the surface of `inside`) or `default`.",
    )
    time: TimeSpec = Field(description="How far to solve, and which times to keep.")
    exact: Expression | None = Field(
        default=None, description="A known solution, used for metrics only."
    )
    level_set: bool = Field(default=False, description="Whether the region u < 0 is what matters.")
    solver: SolverSettings = Field(default_factory=SolverSettings, description="How to solve.")
