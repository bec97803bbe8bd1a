"""Every refusal as RFC 9457 `application/problem+json`."""

import json
import re
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from http import HTTPStatus

import structlog
from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from app.documents import pointer_to
from solver.errors import Fault, InvalidInputError
from worker.store.database import DatabaseUnavailableError
from worker.store.jobs import IdempotencyError, NoSuchJobError, QueueFullError

log = structlog.stdlib.get_logger(__name__)

MEDIA_TYPE = "application/problem+json"
RETRY_SOON = {"Retry-After": "2"}
_UMBRIDGE_ERRORS = {404: "ModelNotFound", 409: "ModelNotFound", 422: "InvalidInput"}
_UMBRIDGE_PATH = re.compile(
    r"/umbridge/.*|/((Model)?Info|(In|Out)putSizes|Evaluate|Gradient|Apply(Jacobian|Hessian))"
)


def problem_response(
    status: int,
    detail: str,
    *,
    faults: Iterable[Fault] = (),
    headers: Mapping[str, str] | None = None,
) -> Response:
    title = HTTPStatus(status).phrase
    body = {"type": "about:blank", "title": title, "status": status, "detail": detail}
    if errors := [asdict(fault) for fault in faults]:
        body["errors"] = errors
    # A fault may quote a lone surrogate, which has no UTF-8.
    content = json.dumps(body, ensure_ascii=False).encode(errors="replace")
    return Response(content, status, headers, MEDIA_TYPE)


def install(app: FastAPI) -> None:
    """Answer each of these errors, from whichever route it comes."""
    for kind in (
        HTTPException,
        RequestValidationError,
        InvalidInputError,
        IdempotencyError,
        NoSuchJobError,
        QueueFullError,
        DatabaseUnavailableError,
        ClientDisconnect,
        Exception,
    ):
        app.add_exception_handler(kind, _answer_in_kind)
    app.add_exception_handler(HTTPStatus.NO_CONTENT, _no_content)


async def _no_content(_: Request, __: Exception) -> Response:
    return Response(status_code=204)


async def _answer_in_kind(request: Request, error: Exception) -> Response:
    """UM-Bridge's clients look for a member `error`, and RFC 9457 allows one."""
    response = await _answer(request, error)
    path = request.scope["path"].removeprefix(request.scope.get("root_path", ""))
    if _UMBRIDGE_PATH.fullmatch(path):
        body = json.loads(bytes(response.body))
        kind = _UMBRIDGE_ERRORS.get(response.status_code, body["title"].replace(" ", ""))
        if path.endswith("/ApplyHessian"):
            kind, body["detail"] = "UnsupportedFeature", "Second derivatives are not served."
        message = " ".join(fault["detail"] for fault in body.get("errors", [body]))
        response.body = json.dumps(body | {"error": {"type": kind, "message": message}}).encode()
        response.headers["Content-Length"] = str(len(response.body))
    return response


async def _answer(request: Request, error: Exception) -> Response:
    match error:
        case HTTPException(status_code=405) if allowed := _methods(request):
            return problem_response(405, f"This path takes {allowed}.", headers={"Allow": allowed})
        case HTTPException():
            return problem_response(error.status_code, error.detail, headers=error.headers)
        case RequestValidationError():
            return _unprocessable(
                [
                    Fault(pointer_to(e["loc"]), _UNKNOWN.get(e["type"], f"{e['msg']}."))
                    for e in error.errors()
                ]
            )
        case InvalidInputError():
            return _unprocessable(list(error.faults))
        case IdempotencyError():
            return _unprocessable([Fault("/header/Idempotency-Key", str(error))])
        case NoSuchJobError():
            return problem_response(404, "There is no such job. GET /v1/jobs lists yours.")
        case QueueFullError():
            return problem_response(429, str(error), headers=RETRY_SOON)
        case DatabaseUnavailableError():
            log.warning("the database is unavailable", reason=str(error))
            return problem_response(
                503, "The database is unavailable. Try again shortly.", headers=RETRY_SOON
            )
        case ClientDisconnect():
            return problem_response(400, "The connection closed before the body ended.")
        case _:
            return problem_response(500, "The service broke down on this request. See its log.")


_UNKNOWN = {"extra_forbidden": "This route takes no such parameter. Remove it."}


def _methods(request: Request) -> str:
    """Those of every route on this path. Starlette knows only the first route's."""
    path = getattr(request.scope.get("route"), "path", None)
    methods = set(request.app.openapi()["paths"].get(path, []))
    return ", ".join(sorted(methods | ({"head"} if "get" in methods else set()))).upper()


def _unprocessable(faults: list[Fault]) -> Response:
    detail = (
        faults[0].detail if len(faults) == 1 else f"There are {len(faults)} faults: see errors."
    )
    return problem_response(422, detail, faults=faults)
