"""The tutorial on recovering parameters, run as it is printed."""

import re

import torch

from tests.support.processes import ROOT


def test_the_tutorial_recovers_both_parameters_within_their_errors():
    page, names = (ROOT / "docs/recovering-parameters.md").read_text(), {}
    for code in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(code, names)  # noqa: S102 (our own manual)
    truth = torch.tensor([1.2, 0.07])
    assert names["solution"].converged
    assert ((names["best"] - truth).abs() < 2.5 * names["errors"]).all()
    assert (names["errors"] < 0.1 * truth).all()
    assert 0.015 < names["leftover"] < 0.025
