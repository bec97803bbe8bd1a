"""The parts of the OpenAPI document that FastAPI cannot infer, as we read bodies ourselves."""

from typing import Any

from fastapi import FastAPI
from pydantic import BaseModel
from pydantic.json_schema import models_json_schema

from app.http.errors import MEDIA_TYPE
from app.http.schemas import ProblemDetails
from app.queries.schemas import Evaluation
from solver import examples
from solver.problem import ProblemSpec

REFERENCE = "#/components/schemas/{model}"
MEANINGS = {
    401: "The API key is missing, unknown or revoked.",
    403: "A foreign `Host` or `Origin`, on a service that asks for no key.",
    404: "There is no such thing, or it is another key's.",
    409: "The job's status does not allow this.",
    413: "The body is too large.",
    422: "The request has faults. `errors` lists them.",
    429: "Too many requests, or too many queued jobs. See `Retry-After`.",
    503: "A part of the service is unavailable. See `Retry-After`.",
}

Responses = dict[int | str, dict[str, Any]]


def refusals(*statuses: int) -> Responses:
    """A route's `responses` for these error statuses."""
    content = {MEDIA_TYPE: {"schema": _reference(ProblemDetails)}}
    return {status: {"description": MEANINGS[status], "content": content} for status in statuses}


def gives_problem() -> Responses:
    return {200: {"content": {"application/json": {"schema": _reference(ProblemSpec)}}}}


def takes_problem() -> dict[str, Any]:
    # The quickest first, since the first is the one that "Try it out" posts.
    names = sorted(examples.names(), key=lambda name: name != "pulse-1d")
    return _takes(
        ProblemSpec, {n: {"summary": examples.summary(n), "value": examples.load(n)} for n in names}
    )


def takes_evaluation() -> dict[str, Any]:
    by_name = {"time": 0.5, "points": [[0.1, 0.2]], "parameters": {"c": 0.3}, "gradient": True}
    extra = _takes(
        Evaluation,
        {
            "end": {
                "summary": "Two points in 1-D, at the end",
                "value": {"points": [[0.2], [0.6]]},
            },
            "gradient": {"summary": "A gradient in 2-D, with a parameter", "value": by_name},
        },
    )
    extra["requestBody"]["content"] |= {
        "text/csv": {"schema": {"type": "string"}, "example": "x,t\n0.2,0.1\n0.6,0.5\n"},
        "application/x-npy": {"schema": {"type": "string", "format": "binary"}},
    }
    return extra


def takes(model: type[BaseModel], *, required: bool = True) -> dict[str, Any]:
    """For a model that holds no other."""
    content = {"application/json": {"schema": model.model_json_schema()}}
    return {"requestBody": {"required": required, "content": content}}


def complete(app: FastAPI, *, keys_required: bool) -> None:
    """Add the schemas that the functions above refer to."""
    document = app.openapi()  # cached, so these changes stay
    schemas = document["components"]["schemas"]
    _, ours = models_json_schema(
        [(model, "validation") for model in (ProblemSpec, Evaluation, ProblemDetails)],
        ref_template=REFERENCE,
    )
    schemas.update(ours["$defs"])
    # FastAPI assumes a 422 of its own shape wherever a path has a parameter.
    for unused in ("HTTPValidationError", "ValidationError"):
        schemas.pop(unused, None)
    for path in document["paths"].values():
        for operation in path.values():
            if MEDIA_TYPE not in operation["responses"].get("422", {}).get("content", {}):
                operation["responses"].pop("422", None)
            if "security" in operation and not keys_required:
                operation["security"].append({})


def _takes(model: type[BaseModel], samples: dict[str, Any]) -> dict[str, Any]:
    content = {"application/json": {"schema": _reference(model), "examples": samples}}
    return {"requestBody": {"required": True, "content": content}}


def _reference(model: type[BaseModel]) -> dict[str, str]:
    return {"$ref": REFERENCE.format(model=model.__name__)}
