"""The Docker files use only commands, variables and paths that exist. No image is built here."""

import json
import re

import pytest
import typer.main
import yaml

from app.cli import cli
from app.settings import Settings
from tests.support.processes import ROOT
from worker.broker import Broker
from worker.store.database import Database

DOCKERFILE = (ROOT / "Dockerfile").read_text()
COMPOSE = (ROOT / "docker-compose.yml").read_text()
SERVICES = yaml.safe_load(COMPOSE)["services"]
OURS = [service for service in SERVICES.values() if "build" in service]
COMMANDS = [
    json.loads(re.search(r"^CMD (.*)", DOCKERFILE, re.MULTILINE)[1]),
    *(service["command"] for service in OURS),
    *(service["healthcheck"]["test"][2:] for service in OURS),
]


@pytest.mark.parametrize("words", COMMANDS, ids=" ".join)
def test_nsl_takes_each_command(words):
    command = typer.main.get_command(cli).commands[words[0]]
    given = command.make_context(words[0], words[1:]).params
    assert any(given.values())
    Settings(**{k: v for k, v in given.items() if v and k in Settings.model_fields})


def test_each_variable_is_a_setting():
    names = set(re.findall(r"\bNSL_(\w+)", DOCKERFILE + COMPOSE))
    assert {"DATABASE_URL", "BROKER_URL"} <= names <= set(map(str.upper, Settings.model_fields))


def test_the_urls_name_the_services_beside_them():
    filled = {k: re.sub(r"\$\{.*?\}", "word", v) for k, v in OURS[0]["environment"].items()}
    assert Database(filled["NSL_DATABASE_URL"]).engine.url.host in SERVICES
    assert Broker(filled["NSL_BROKER_URL"]).celery.connection_for_write().hostname in SERVICES


def test_the_builds_name_stages_and_files_that_exist():
    stages = re.findall(r"^FROM \S+ AS (\w+)", DOCKERFILE, re.MULTILINE)
    assert {service["build"]["target"] for service in OURS} == {"cpu", "cuda"} <= set(stages)
    admitted = (ROOT / ".dockerignore").read_text().split()
    for line in re.findall(r"^COPY ([^-].*)", DOCKERFILE, re.MULTILINE):
        for source in line.split()[:-1]:
            assert (ROOT / source).exists()
            assert f"!{source}" in admitted


def test_there_is_no_root_user_no_built_in_password_and_no_unchecked_service():
    assert re.findall(r"^USER (.*)", DOCKERFILE, re.MULTILINE) == ["10001"]
    assert set(re.findall(r"\$\{\w*PASSWORD(..)", COMPOSE)) == {":?"}
    assert all("healthcheck" in service for service in SERVICES.values())
