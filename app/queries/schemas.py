"""What `evaluate` and `network` take and give."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, SkipValidation

from app.queries.naming import MAX_FIXED, Given

Quantity = Annotated[
    str | None,
    Field(
        description="`u`, the default, or one of the problem's `fields`. A density also "
        "has `log`. Vlasov-Poisson also has `density`, and `E_x` for the electric field along a "
        "position x. Their columns are the positions and the parameters."
    ),
]
Time = Annotated[
    float | None,
    Field(description="From 0 to the end. Default: the end, or 0 for a backward problem."),
]
Verify = Annotated[
    bool, Field(description="For a linear backward problem: add plain Monte Carlo at the points.")
]


class Evaluation(BaseModel):
    """Where and when to evaluate the solution."""

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)

    time: Time = None
    # Checked in bulk by `app.queries.formats.rows`: pydantic would copy a million rows.
    points: Annotated[list[list[float]], SkipValidation] = Field(
        description="One row a point: the axes, then the parameters, in the problem's order."
    )
    parameters: dict[str, Given] | None = Field(
        default=None,
        description="A value for every parameter, which for a vector may be a list. Rows then "
        "list the axes alone.",
    )
    gradient: bool = False
    verify: Verify = False
    quantity: Quantity = None


PointsFormat = Literal["json", "csv", "npy"]


class EvaluationChoice(BaseModel):
    """The options of an evaluation, for a body that has no room for them."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    time: Time = None
    at: list[str] = Field(
        default=[],
        max_length=MAX_FIXED,
        description="`NAME:VALUE` for a column that the points lack. A vector takes one value for "
        "all its entries, or one for each with commas between.",
    )
    gradient: bool = False
    verify: Verify = False
    quantity: Quantity = None
    format: PointsFormat | None = Field(
        default=None, description="Of the answer. Default: that in `Accept`, or else the body's."
    )
    decimal: Literal["point", "comma"] | None = Field(
        default=None, description="The decimal mark of a CSV file that leaves it in doubt."
    )


class MonteCarlo(BaseModel):
    """Means over paths, which owe nothing to the network."""

    values: list[float]
    errors: list[float] = Field(description="Their standard errors.")
    bias: list[float] = Field(description="What the last halving of the time step changed.")
    paths: int = Field(description="From each point.")
    steps: int = Field(description="Of the finest paths.")


class Values(BaseModel):
    time: float | None = Field(description="Null if the points had times of their own.")
    values: list[float | None] = Field(description="One a point; null if it is not finite.")
    gradients: list[list[float | None]] | None = Field(
        default=None, description="If asked for: a row a point, over the axes and the parameters."
    )
    monte_carlo: MonteCarlo | None = Field(default=None, description="If `verify` was asked for.")


class NetworkChoice(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    format: Literal["safetensors", "onnx", "pt2"] = "safetensors"
    time: float | None = Field(
        default=None,
        description="One saved time. Default: all in safetensors, else that of `evaluate`.",
    )
    steps: bool | None = Field(
        default=None,
        description="Whether to add the steps between saved times. Default: if they are small.",
    )
