"""The manual lists what the service has."""

import re
from dataclasses import asdict

from app.settings import Settings
from tests.support.processes import ROOT


def test_the_operations_page_has_every_setting_and_the_true_limits():
    page = (ROOT / "docs/operations.md").read_text()
    defaults = dict(Settings())
    defaults |= {f"problem_{k}": v for k, v in asdict(defaults.pop("problem")).items()}
    assert {name.lower() for name in re.findall(r"\bNSL_(\w+)", page)} == defaults.keys()
    stated = {k.lower(): int(v) for k, v in re.findall(r"\| `NSL_(\w+)` \| (\d+) \|", page)}
    assert stated == {name: defaults[name] for name in stated}
