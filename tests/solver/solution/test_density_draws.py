"""Samples, integrals and marginals of densities whose truth is known."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import special, stats

import nsl
from tests.support import densities
from tests.support.densities import LINE, OPEN, WELL_MASS, held, standard, steady, well

WELL_SQUARE = np.trapezoid(LINE**2 * well(LINE), LINE)


def wells(size, **options):
    document, density = densities.wells(size, **options)
    return held(document, [density])


def well_shares(x):
    return np.interp(x, LINE, well(LINE).cumsum() * (LINE[1] - LINE[0]))


def assert_near(found, true, most):
    assert np.all(np.abs(found["value"] - np.array(true)) <= 4 * np.array(found["error"]) + 1e-9)
    assert np.max(found["error"]) < most


def test_rejection_gives_independent_draws_of_the_density():
    points = wells(2).sample(20_000)
    assert len(np.unique(points)) == points.size
    assert stats.kstest(well_shares(points.ravel()), "uniform").pvalue > 0.01
    # Evenly spread points would fill these bins too equally.
    assert 0.01 < stats.chisquare(np.histogram(well_shares(points[:, 0]), 64)[0]).pvalue < 0.99


def test_a_poor_envelope_is_annealed_with_a_warning():
    with pytest.warns(nsl.AccuracyWarning, match="annealing"):
        points = wells(3, width=9).sample(500)
    assert stats.kstest(well_shares(points.ravel()), "uniform").pvalue > 0.001


def test_the_stated_errors_of_expectations_are_their_scatter():
    solution, options = wells(3), {"of": {"square": "x[2]^2"}, "samples": 4096, "marginals": []}
    found = [solution.integrate(seed=seed, **options)["expectations"] for seed in range(12)]
    misses = [(each["square"]["value"] - WELL_SQUARE) / each["square"]["error"] for each in found]
    assert 0.5 < np.sqrt(np.mean(np.square(misses))) < 1.8


def test_each_gaussian_of_a_mixture_is_drawn_by_its_mass():
    document, density = densities.two_peaks()
    solution = held(document, [density])
    found = solution.integrate(of={"right": "x[1] > 10"}, samples=4096)
    assert_near(found["mass"], 4, 1e-9)
    assert_near(found["expectations"]["right"], 0.75, 1e-2)
    points = solution.sample(4000)
    right = points[points[:, 0] > 10]
    assert len(right) == pytest.approx(3000, abs=100)
    assert np.cov(right[:, :2].T) == pytest.approx(np.array([[5, 3], [3, 5]]) / 16, abs=0.03)


def test_the_marginals_of_gaussians_are_exact():
    document, density = densities.two_peaks()
    found = held(document, [density]).to_xarray("x1")
    x = found["x[1]"].values
    true = stats.norm.pdf(x, -2, 0.5) + 3 * stats.norm.pdf(x, 30, 5**0.5 / 4)
    assert (found.values, found.sampling_error) == (pytest.approx(true, abs=1e-6), 0)

    document, first = densities.drifting(), densities.drifting_densities()[0]
    centre, whitening = np.array([1, 2, 3]), np.array([[1, 2, 0], [0, 1, -1], [3, 0, 1]])
    rows = torch.zeros_like(first.frame.coefficients)
    rows[0] = torch.tensor([*centre, *whitening.ravel(), 0])
    tilted = replace(first, stop=1.0, frame=replace(first.frame, coefficients=rows))
    found = held(document, [first, tilted]).to_xarray("x3,x1", resolution=(5, 7))
    spread = np.linalg.inv(whitening.T @ whitening)[np.ix_([2, 0], [2, 0])]
    points = np.stack(np.meshgrid(found["x[3]"], found["x[1]"], indexing="ij"), axis=-1)
    mass = (2 * np.pi) ** 1.5 / abs(np.linalg.det(whitening))
    assert found.values == pytest.approx(
        mass * stats.multivariate_normal.pdf(points, [3, 1], spread)
    )


@pytest.mark.parametrize("time", [0, 0.3, 1])
def test_a_thin_bent_cloud_is_drawn_along_its_characteristics(time):
    solution = held(*densities.bent())
    x, y = solution.sample(2000, time).T
    assert stats.kstest(y - 20 * time * x**2, "norm").pvalue > 0.01
    assert_near(solution.integrate(time, samples=2048)["mass"], 2 * np.pi, 1e-6)


def test_faces_and_periodic_axes():
    """u is exp(-1/2) along a, half a Gaussian along w, and exp(-log(s)^2/2) along s."""
    axes = [{"name": "w", "min": 0, "max": "inf"}, {"name": "s", "min": 0, "max": "inf"}]
    axes.append({"name": "a", "min": 1, "max": 3, "periodic": True})
    document = steady(axes, boundary={"w-": {"type": "no-flux"}})
    solution, mass = held(document, [standard(document)]), 2 * np.pi
    assert solution([[-1, 1, 0], [1, -1, 0], [0, 1, 50]]) == pytest.approx([0, 0, np.exp(-0.5)])
    found = solution.integrate(of={"log": "log(s)"}, samples=2**16)
    assert_near(found["mass"], mass, 0.1)
    assert_near(found["expectations"]["log"], 1, 0.02)
    plane = solution.to_xarray("w,a", resolution=65)
    assert (plane.w[0], plane.a[0], plane.a[-1]) == (0, 1, 3)
    true = mass * stats.halfnorm.pdf(plane.w) / 2
    assert np.abs(plane.values.T - true).mean() < 2 * plane.sampling_error * true.mean() < 0.2


def test_the_region_of_interest_bounds_every_query():
    document = steady([{"name": "x", **OPEN}, {"name": "y", **OPEN}])
    document["domain"]["interest"] = {"x": [0, 1]}
    solution = held(document, [standard(document)])
    assert_near(solution.integrate(samples=8192)["mass"], np.pi * special.erf(0.5**0.5), 0.05)
    assert np.ptp(solution.sample(500)[:, 0]) <= 1
    assert solution.to_xarray(resolution=3).x.values.tolist() == [0, 0.5, 1]
    with pytest.raises(nsl.InvalidInputError, match="interest"):
        solution([[2, 0]])


@pytest.mark.parametrize(("axes", "most"), [("x1", 0.01), ("x3,x1", 0.03)])
def test_a_marginal_is_about_as_wrong_as_it_says(axes, most):
    found = wells(3).to_xarray(axes)
    true = WELL_MASS**3 * np.prod(
        np.meshgrid(*(well(found[n].values) for n in found.dims), indexing="ij"), 0
    )
    error = np.abs(found.values - true).sum() / true.sum()
    assert error < most
    assert error / 2 < found.sampling_error < 3 * error


def test_a_costly_density_gets_fewer_draws_and_says_what_that_costs(monkeypatch):
    usual = wells(3).to_xarray("x1", resolution=32).sampling_error
    monkeypatch.setattr("app.queries.density_views.USUAL_COST", 100)
    assert 1.5 * usual < wells(3).to_xarray("x1", resolution=32).sampling_error < 0.2


def test_a_slice_across_a_thin_cloud_is_narrowed_to_it():
    """At x = 1, y is a standard Gaussian around 20. Its marginal reaches past 100."""
    solution = held(*densities.bent())
    line = solution.to_xarray("y", at={"x": 1})
    assert 5 < line.y[0] < 16
    assert 24 < line.y[-1] < 35
    assert solution.to_xarray("y", at={"x": 1}, ranges={"y": (0, 200)}, resolution=2).y[-1] == 200


def test_heavy_tails_do_not_stretch_the_range():
    document = densities.bent()[0] | {"initial": "exp(-y^2/2) / (1 + x^2)"}
    first, last = densities.bent()[1]
    wide = standard(document).envelope.widened(1, 0.3, 30).widened(1, 0.1, 1000)
    line = held(document, [replace(first, envelope=wide), last]).to_xarray(time=0, resolution=3)
    assert 5 < line.x[-1] < 100


def test_autograd_reaches_second_derivatives():
    points = torch.tensor([[0.5, -2.0]], dtype=torch.float64, requires_grad=True)
    [slopes] = torch.autograd.grad(
        wells(2)(points, quantity="log").sum(), points, create_graph=True
    )
    [bends] = torch.autograd.grad(slopes.sum(), points)
    torch.testing.assert_close(bends, 2 - 6 * points**2)


def test_the_rate_at_the_start_is_that_of_the_equation():
    equation = {"form": "fokker-planck", "drift": ["-x", 0], "noise": ["x", 1]}
    document, held_densities = densities.bent()
    solution = held(document | {"equation": equation}, held_densities)._results.at(0, "log")
    x, y = 0.7, -0.4
    true = (1 - x**2) + (2 - 5 * x**2 + x**4) / 2 + (y**2 - 1) / 2
    assert solution.rates(torch.tensor([[x, y]], dtype=torch.float64)).item() == pytest.approx(true)
