"""UM-Bridge 1.0: its messages, and a job as a model from (t, axes, parameters) to its fields."""

from typing import Any, Literal

import torch
from pydantic import BaseModel, ConfigDict, Field

from app.documents import refusal
from app.queries.checks import every_field, time_faults
from app.queries.context import QueryContext
from app.queries.stored import JobResults
from solver.errors import Fault, InvalidInputError
from solver.names import abridged
from solver.solution.densities.solution import answered_domain
from solver.solution.evaluation import outside
from solver.solution.quantities import quantities


class ModelRequest(BaseModel):
    model_config = ConfigDict(strict=True, allow_inf_nan=False)

    name: str = Field(description="A job's id.")
    config: dict[str, Any] | None = Field(
        default=None, description='May name a `quantity`, as in {"quantity": "log"}.'
    )


class EvaluateRequest(ModelRequest):
    input: list[list[float]] = Field(
        min_length=1, max_length=1, description="One vector: the time, the axes, the parameters."
    )


class DerivativeRequest(EvaluateRequest):
    out_wrt: Literal[0] = Field(alias="outWrt")
    in_wrt: Literal[0] = Field(alias="inWrt")


class GradientRequest(DerivativeRequest):
    sens: list[float] = Field(min_length=1, description="One number for each output.")


class JacobianRequest(DerivativeRequest):
    vec: list[float]


def model_output(context: QueryContext, _: bytes, *, request: EvaluateRequest) -> list[float]:
    """The fields, `sens` times their Jacobian, or that times `vec`, as the request's type says."""
    job = JobResults(context.database, request.name)
    problem, [vector] = job.problem, request.input
    names = ["t", *problem.domain.names]
    wrong_length = f"Give {len(names)} numbers: {abridged(names)}."
    if len(vector) != len(names):
        raise refusal("/input/0", wrong_length)
    if isinstance(request, JacobianRequest) and len(request.vec) != len(names):
        raise refusal("/vec", wrong_length)
    time, point = vector[0], torch.tensor([vector[1:]], dtype=torch.float64)
    faults = [
        Fault("/input/0", f"The point {why}")
        for why in outside(answered_domain(problem), point).values()
    ]
    if faults := [*time_faults(problem, time, "/input/0/0"), *faults]:
        raise InvalidInputError(faults)

    # The model of a plasma or of u alone has always passed over its `config`.
    chooses = quantities(problem) != ["u"] and not problem.kinetic
    name = (request.config or {}).get("quantity") if chooses else None
    chosen = every_field(problem, None if name is None else str(name), "/config/quantity")
    if isinstance(request, GradientRequest) and len(request.sens) != len(chosen):
        raise refusal("/sens", f"Give one number for each output: {', '.join(chosen)}.")
    solutions = [job.at(time, quantity) for quantity in chosen]
    if not isinstance(request, GradientRequest | JacobianRequest):
        output = torch.cat([solution(point) for solution in solutions])
    else:
        rows = [torch.cat([each.rates(point), each.gradients(point)[0]]) for each in solutions]
        jacobian = torch.stack(rows)
        if isinstance(request, GradientRequest):
            output = jacobian.new_tensor(request.sens) @ jacobian
        else:
            output = jacobian @ jacobian.new_tensor(request.vec)
    if not output.isfinite().all():
        raise refusal("/input/0", "The result is not finite there. Give smaller numbers.")
    return output.tolist()
