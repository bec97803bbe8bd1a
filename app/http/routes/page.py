"""The web page. Its files are open to all: it asks for a key when the API does."""

from pathlib import Path

from fastapi import APIRouter, HTTPException
from fastapi.responses import FileResponse

router = APIRouter(include_in_schema=False)

# Named here, since a system's own table may not know JavaScript.
MEDIA_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
FILES = {
    path.name: path
    for path in (Path(__file__).parents[2] / "page").iterdir()
    if path.suffix in MEDIA_TYPES
}
HEADERS = {
    # Nothing from elsewhere, nothing inline, and no framing by another site.
    "Content-Security-Policy": (
        "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",  # so that an upgrade never mixes old modules with new
}


@router.get("/")
async def home() -> FileResponse:
    return await page_file("index.html")


@router.get("/page/{name}")
async def page_file(name: str) -> FileResponse:
    if name not in FILES:
        raise HTTPException(404, "The page has no such file.")
    return FileResponse(FILES[name], headers=HEADERS, media_type=MEDIA_TYPES[FILES[name].suffix])
