"""Vlasov-Poisson problems, and a grid solver for them that is independent of the product."""

import numpy as np
import torch

from solver.solution import Solution

MAXWELLIAN = "exp(-v^2/2) / sqrt(2*pi)"


def plasma(initial, end, length="4*pi", speed=7, **more):
    position = {"name": "x", "min": 0, "max": length, "periodic": True}
    return {
        "domain": {"axes": [position, {"name": "v", "min": -speed, "max": speed}]},
        "equation": {"form": "vlasov-poisson"},
        "initial": initial,
        "time": {"end": end},
        **more,
    }


def wave(amplitude, end, **more):
    """A Maxwellian whose density has a wave with k = 0.5."""
    return plasma(f"{MAXWELLIAN} * (1 + {amplitude}*cos(x/2))", end, **more)


def wave_on_a_grid(amplitude, end, steps=400):
    """Solve `wave` by Fourier splitting. Returns the nodes (N, 2), u, and x, density and E."""
    x, v = np.arange(48) * np.pi / 12, np.arange(-80, 80) / 10
    k, eta = np.fft.rfftfreq(48, 1 / 24), 2 * np.pi * np.fft.rfftfreq(160, 0.1)
    u = np.outer(1 + amplitude * np.cos(x / 2), np.exp(-(v**2) / 2) / np.sqrt(2 * np.pi))
    dt = end / steps

    def streamed(u):
        return np.fft.irfft(np.fft.rfft(u, axis=0) * np.exp(-0.5j * dt * np.outer(k, v)), axis=0)

    def field(u):
        return np.fft.irfft(np.append(0, np.fft.rfft(0.1 * u.sum(axis=1))[1:] / (1j * k[1:])))

    for _ in range(steps):
        u = streamed(u)
        u = streamed(np.fft.irfft(np.fft.rfft(u) * np.exp(-1j * dt * np.outer(field(u), eta))))
    inside = abs(v) <= 7
    nodes = np.stack(np.meshgrid(x, v[inside], indexing="ij"), axis=-1).reshape(-1, 2)
    return nodes, u[:, inside].ravel(), (x, 0.1 * u.sum(axis=1), field(u))


def quantity(solved, name, points, time=None):
    time = solved.problem.end if time is None else time
    step = [s for s in solved.steps if s.anchor and s.time <= time][-1]
    solution = Solution.of(solved.problem, step.network, step.time, time, name)
    return solution(torch.tensor(points).view(len(points), -1)).numpy()


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))
