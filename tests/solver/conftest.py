"""Builders of small problems on the unit square."""

import pytest
import torch

from solver.errors import InvalidInputError
from solver.problem import compile_problem, parse_problem


@pytest.fixture(scope="module", autouse=True)
def _one_thread():
    """These tests are small enough that a second thread only gets in the way."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(before)


@pytest.fixture(scope="session")
def document():
    """Make a valid document, with `section__field=value` setting a nested field."""

    def make(**changes):
        content = {
            "domain": {"axes": [{"name": name, "min": 0, "max": 1} for name in "xy"]},
            "equation": {"velocity": [1, 0]},
            "initial": "x",
            "time": {"end": 1},
        }
        for key, value in changes.items():
            section, _, field = key.partition("__")
            content[section] = {**content.get(section, {}), field: value} if field else value
        return content

    return make


@pytest.fixture(scope="session")
def formula(document):
    """Compile a formula of x, y and t."""
    return lambda text, **changes: compile_problem(document(exact=text, **changes)).exact


@pytest.fixture(scope="session")
def faults(document):
    """Parse a document that must be refused, and return its faults by pointer."""

    def collect(*limits, **changes):
        with pytest.raises(InvalidInputError) as caught:
            parse_problem(document(**changes), *limits)
        return {fault.pointer: fault.detail for fault in caught.value.faults}

    return collect
