"""The interactive reference, with Swagger UI served from here, so that it needs no internet."""

from importlib.resources import files

from fastapi import APIRouter, HTTPException
from fastapi.openapi.docs import get_swagger_ui_html
from fastapi.responses import FileResponse, HTMLResponse

router = APIRouter(include_in_schema=False)

MEDIA_TYPES = {"swagger-ui-bundle.js": "text/javascript", "swagger-ui.css": "text/css"}


@router.get("/docs")
async def reference() -> HTMLResponse:
    """Its URLs are relative, so they hold under any proxy's sub-path."""
    return get_swagger_ui_html(
        title="nsl: API reference",
        openapi_url="openapi.json",
        swagger_js_url="docs/swagger-ui-bundle.js",
        swagger_css_url="docs/swagger-ui.css",
        swagger_favicon_url="page/icon.svg",
    )


@router.get("/docs/{name}")
def reference_file(name: str) -> FileResponse:
    if name not in MEDIA_TYPES:
        raise HTTPException(404, "The reference has no such file.")
    path = files("fastapi_offline") / "static" / name
    return FileResponse(str(path), media_type=MEDIA_TYPES[name])
