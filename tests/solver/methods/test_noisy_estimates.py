"""An estimate along random paths must not let its noise decide that a solve has converged."""

from dataclasses import replace

import pytest

from solver.methods import estimator
from tests.support.solving import Solved, axes

TOLERANCE = 0.01
WAVE = {
    "domain": axes(True, x=(0, "2*pi")),
    "equation": {"velocity": [1], "diffusion": 0.1},
    "initial": "sin(x)",
    "time": {"end": 1},
}


@pytest.mark.parametrize(
    ("outcomes", "converged"),
    [
        ([(0.3, 4)], True),
        ([(3.0, 100)], False),
        ([(0.9, 4), (1.3, 400)], False),
        ([(1.1, 4), (0.8, 400)], True),
        ([(0.9, 4), (0.9, 4)], False),
    ],
    ids=["clear pass", "clear miss", "lucky pass", "unlucky miss", "still undecided"],
)
def test_an_estimate_is_repeated_when_its_noise_reaches_the_tolerance(
    outcomes, converged, monkeypatch, request
):
    """Each outcome is an estimate in tolerances, and the number of points that it rests on."""
    real, paths = estimator.path_estimate, []

    def scripted(transport, levels, sample, *rest):
        (size, points), found = outcomes[len(paths)], real(transport, levels, sample, *rest)
        paths.append(rest[-1])
        nothing, squares = 0 * found.errors, 0 * found.errors
        squares[:points] = (size * TOLERANCE) ** 2 / 2 / points / sample.weights[:points]
        return replace(
            found, errors=nothing, from_fits=squares, from_steps=nothing, from_both=nothing
        )

    monkeypatch.setattr(estimator, "path_estimate", scripted)
    solved = Solved(WAVE | {"name": request.node.callspec.id}, tolerance=TOLERANCE, steps=1)
    assert paths == [1, estimator.CARE][: len(outcomes)]
    assert solved.estimate["relative"] == pytest.approx(outcomes[-1][0] * TOLERANCE, rel=0.02)
    assert solved.last.converged is converged
