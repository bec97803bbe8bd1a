"""A few small solves, which the tests of `import nsl` share."""

import pytest

import nsl
from tests.support.plasmas import wave as plasma_wave
from tests.support.problems import fading_wave, wave_of_any_speed


@pytest.fixture(scope="session")
def carried():
    return nsl.solve(wave_of_any_speed(), max_seconds=600)


@pytest.fixture(scope="session")
def fading():
    return nsl.solve(fading_wave(steps=4))


@pytest.fixture(scope="session")
def grid():
    return nsl.solve(fading_wave(steps=4, method="grid"))


@pytest.fixture(scope="session")
def plasma():
    return nsl.solve(plasma_wave(0.1, 0.5), tolerance=0.03, max_seconds=600)
