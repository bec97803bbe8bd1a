"""What two coarse fields could both miss, and so agree on."""

import numpy as np
import pytest

from solver.methods.start import Start
from solver.plasma.stability import unstable_wave_number
from solver.plasma.survey import surveyed
from solver.problem import parse_problem
from tests.support.plasmas import MAXWELLIAN, plasma, quantity, rms, wave_on_a_grid
from tests.support.solving import Solved


def beam(speed, width, name="v"):
    return f"exp(-(({name} - {speed})/{width})^2/2) / ({width}*sqrt(2*pi))"


def sampler_of(document, **settings):
    problem = parse_problem(document | {"solver": settings})
    return Start.of(problem, "cpu", (), None, None).sampler


def survey_of(document, **settings):
    draw = sampler_of(document, **settings)
    u, problem = draw.transport.initial, draw.problem
    sample = draw.adaptive.draw(4096, draw.importance(u), draw.rng)
    return surveyed(draw.box, u, problem.initial.columns, sample, problem.end, draw.rng)


def test_penroses_bound():
    # Two cold beams at +-1, each of density 1/2, are unstable up to k = 1.
    for initial, bound in ((MAXWELLIAN, 0), (f"({beam(1, 0.1)} + {beam(-1, 0.1)}) / 2", 1)):
        draw = sampler_of(plasma(initial, 1))
        found = unstable_wave_number(draw.box, draw.transport.initial, draw.box.centre[None])
        assert found == pytest.approx(bound, abs=0.03)


def test_beams_along_a_diagonal_are_unstable_too():
    x, v = plasma(1, 1, speed=3)["domain"]["axes"]
    axes = [x, x | {"name": "y"}, v, v | {"name": "w"}]
    initial = " + ".join(f"{beam(s, 0.2)} * {beam(s, 0.2, 'w')} / 2" for s in (1, -1))
    draw = sampler_of(plasma(initial, 1) | {"domain": {"axes": axes}})
    assert unstable_wave_number(draw.box, draw.transport.initial, draw.box.centre[None]) > 0.7


@pytest.mark.parametrize("seed", range(3))
def test_a_wave_on_a_faint_beam_is_seen(seed):
    initial = f"{MAXWELLIAN} + 0.01 * {beam(4.5, 0.3)} * (1 + 0.1*cos(7*x))"
    assert survey_of(plasma(initial, 1, "2*pi", speed=8), seed=seed).tops[0] >= 7


def test_every_mode_that_can_grow_is_kept_however_weak_its_seed():
    initial = f"(0.9*{MAXWELLIAN} + 0.1*{beam(4.5, 0.5)}) * (1 + 1e-3*cos(x/20) + 1e-8*cos(0.3*x))"
    assert survey_of(plasma(initial, 1, "40*pi", speed=8)).tops[0] >= 1.5 * 6


def test_a_parameter_whose_ends_and_centre_look_alike():
    phase = {"name": "p", "min": "-2*pi", "max": "2*pi"}
    document = plasma(f"{MAXWELLIAN} * (1 + 0.01*cos(x/2 + p))", 0.5, parameters=[phase])
    solved = Solved(document, tolerance=0.05)
    _, _, (x, _, field) = wave_on_a_grid(-0.01, 0.5, steps=20)
    served = quantity(solved, "E_x", np.column_stack([x, np.full_like(x, np.pi)]), 0.5)
    assert rms(served - field) < 0.1 * rms(field)


def test_a_box_that_cuts_off_the_particles_that_damp_a_wave():
    document = plasma(f"{MAXWELLIAN} * (1 + 0.001*cos(0.27*x))", 30, "2*pi/0.27", speed=4.02)
    last = Solved(document, tolerance=0.02).last
    assert not last.converged
    assert "which would change E" in last.warnings[0]
