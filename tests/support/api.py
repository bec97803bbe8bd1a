"""The API in the test's own process."""

from fastapi.testclient import TestClient

from app.http.api import create_app
from app.settings import Settings
from worker.broker import Broker


def open_client(data_dir, database, **changes):
    settings = Settings(**{"data_dir": data_dir, "evaluators": 0, **changes})
    app = create_app(settings, database, Broker(settings.broker()))
    return TestClient(app, base_url="http://localhost:8000")
