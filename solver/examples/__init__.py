"""Problems that ship with the package, ready to be posted."""

import json
from importlib.resources import files
from typing import Any

# The first is the one to try first.
_SUMMARIES = {
    "pulse-1d": "A Gaussian pulse carried along a periodic line, with its exact solution.",
    "rotation-2d": "A bump turning once round a disc, for a range of widths and starting radii.",
    "vlasov-1d1v": "A Maxwellian wound into filaments by a fixed electric field, in phase space.",
    "periodic-8d": "A plane wave that drifts and diffuses in a periodic box of eight dimensions.",
    "vortex-level-set": "A circle stretched into a spiral by a vortex that then reverses.",
    "groundwater-plume": "A spill in an aquifer, in metres and days, with three unknown rates.",
    "fokker-planck": "The probability density of a damped pendulum that is shaken at random.",
    "tabulated-wind": "A puff of smoke sheared by an invented wind record, given as a table.",
    "layered-wall": "Two days of heat flowing through brick and insulation, for any insulation.",
    "catalyst-pellet": "A steady reaction in a porous sphere, with its exact solution.",
    "coastal-spill": "A patch carried past a headland, in degrees, by an invented current.",
    "spring-chain": "The density of 20 masses on springs that are shaken at random, in 40 axes.",
    "competing-species": "The density of four populations that compete in a noisy environment.",
    "basket-option": "A call on a basket of ten correlated assets, for a range of strikes.",
    "exit-time": "The mean time that a random walk needs to leave a ball in ten dimensions.",
    "optimal-control": "The least cost of steering a noisy particle in 100 dimensions.",
    "burgers-shock": "A sine wave that steepens into a shock, for a range of viscosities.",
    "sorbing-column": "A pulse of solute held back by a sorbed phase that fills up: two fields.",
    "landau-damping": "A weak wave in a Maxwellian plasma, which dies away at Landau's rate.",
    "two-stream": "Two beams of electrons whose instability grows from a trace into a vortex.",
    "bump-on-tail": "A fast beam that drives a wave in a plasma, until the wave traps it.",
}


def names() -> list[str]:
    """List the examples."""
    return list(_SUMMARIES)


def summary(name: str) -> str:
    """Say in a sentence what an example solves. An unknown name raises `KeyError`."""
    return _SUMMARIES[name]


def load(name: str) -> dict[str, Any]:
    """Return a fresh copy of an example's document. An unknown name raises `KeyError`."""
    if name not in _SUMMARIES:
        raise KeyError(name)
    document: dict[str, Any] = json.loads((files(__name__) / f"{name}.json").read_text("utf-8"))
    return document
