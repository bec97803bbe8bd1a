"""Checks on the API's refusals."""

import httpx


def refused(response: httpx.Response, status: int) -> str:
    """Assert an RFC 9457 answer with this status, and return its detail."""
    assert response.status_code == status, response.text
    assert response.headers["content-type"] == "application/problem+json"
    body = response.json()
    assert body["status"] == status
    assert body["title"]
    return body["detail"]


def faults(response: httpx.Response) -> dict[str, str]:
    """Assert a 422, and return each fault's detail by its pointer."""
    refused(response, 422)
    return {fault["pointer"]: fault["detail"] for fault in response.json()["errors"]}
