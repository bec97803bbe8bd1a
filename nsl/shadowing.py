"""Our packages `app`, `worker` and `solver` have names that users also give to their own files."""

import sys
from importlib.util import find_spec
from pathlib import Path

_ROOT = Path(__file__).resolve().parents[1]


def check_not_shadowed(*packages: str) -> None:
    """Raise `ImportError` if one of these names leads to another's code. None of it is run."""
    others = [
        place
        for name in packages
        if (place := _place(name)) and Path(place).resolve() != _ROOT / name / "__init__.py"
    ]
    if others:
        names = " and ".join(place.removesuffix("/__init__.py") for place in others)
        raise ImportError(
            f"Rename {names}, and start Python again. nsl has its own packages 'app', 'worker' "
            "and 'solver', and Python finds your file or folder of that name first."
        )


def _place(name: str) -> str | None:
    """Return the file, or else the folder, that importing a name gives."""
    if (module := sys.modules.get(name)) is not None:
        file, folders = getattr(module, "__file__", None), getattr(module, "__path__", None)
    elif (spec := find_spec(name)) is not None:
        file, folders = spec.origin, spec.submodule_search_locations
    else:
        return None
    return file or next(iter(folders or ()), None)
