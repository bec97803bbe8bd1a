"""Checks a domain's coordinates and its region of interest against its axes."""

from solver.names import abridged, owner, vectors_among
from solver.problem.coordinates import FULL_CIRCLE, POLE, RADIAL
from solver.problem.document import Document
from solver.problem.domain import Domain, face_key
from solver.problem.wording import counted, listing, quote, suggestion
from solver.validation.places import axis_path

# For each system: the numbers of axes that it takes, and what they are.
_AXES = {
    "cylindrical": ((1, 2), "r, or r and z"),
    "spherical": ((1,), "r alone"),
    "geographic": ((2, 3), "longitude and latitude, then an optional height"),
}
_LATITUDES, _RADII = ("lat", "latitude"), ("r", "radius")
_LONGITUDES = ("lon", "long", "longitude")


def check_coordinates(document: Document, domain: Domain) -> None:
    """Check that the axes can be those of the system of coordinates."""
    system = domain.coordinates
    if system == "cartesian" or not document.sound("domain", "axes"):
        return
    counts, axes = _AXES[system]
    if domain.dimension not in counts:
        document.reject(
            ("domain", "coordinates"),
            f"In {system} coordinates the axes are {axes}, but the domain has "
            f"{counted(domain.dimension, 'axis', 'axes')}. Give those, or use 'cartesian'.",
        )
        return
    names = [name.casefold() for name in domain.names[: domain.dimension]]
    places = {_RADII: 0} if system in RADIAL else {_LONGITUDES: 0, _LATITUDES: 1}
    for usual, place in places.items():
        if names[place] not in usual and any(name in usual for name in names):
            detail = f"In {system} coordinates the order of the axes is fixed: {axes}."
            document.reject(("domain", "axes"), f"{detail} Reorder them, and each list by axis.")
            return
    (_check_radius if system in RADIAL else _check_degrees)(document, domain)
    for face in ((axis, side) for axis in range(domain.dimension) for side in (0, 1)):
        if not domain.has_area(face) and document.get("boundary", face_key(domain, face)):
            end = (domain.low, domain.high)[face[1]][face[0]]
            document.report(
                ("boundary", face_key(domain, face)),
                f"{domain.names[face[0]]} = {end:g} has no area, and takes no condition. Remove "
                "this one. For a source there, use 'equation.point_sources'.",
            )


def _check_radius(document: Document, domain: Domain) -> None:
    path = ("domain", "axes", 0)
    if domain.low[0] < 0:
        document.reject((*path, "min"), "The first axis is a radius. Give a min of 0 or more.")
    if domain.periodic[0]:
        document.reject((*path, "periodic"), "A radius cannot be periodic. Remove this.")


def _check_degrees(document: Document, domain: Domain) -> None:
    if domain.high[0] - domain.low[0] > FULL_CIRCLE:
        detail = "The first axis is the longitude, in degrees. Give a range of at most 360."
        document.reject(("domain", "axes", 0, "max"), detail)
    for field, latitude in (("min", domain.low[1]), ("max", domain.high[1])):
        if abs(latitude) > POLE:
            detail = "The second axis is the latitude, in degrees. Give a value from -90 to 90."
            document.reject((*axis_path(domain, 1), field), detail)
    if domain.periodic[1]:
        detail = "A latitude cannot be periodic. Remove this."
        document.reject((*axis_path(domain, 1), "periodic"), detail)


def check_interest(document: Document, domain: Domain) -> None:
    """Check that each range of interest is a part of an axis."""
    axes = domain.names[: domain.dimension]
    ranges = {axis: (low, high) for axis, low, high in domain.interest}
    known = list(dict.fromkeys(map(owner, axes)))
    for path in document.children("domain", "interest"):
        name = str(path[-1])
        if not (document.sound(*path) and document.sound("domain", "axes")):
            continue
        if name not in (*known, *axes):
            mend = f"{suggestion(name, known)} Use one of: {listing(known)}."
            if name in (*domain.vectors, *domain.names):
                mend = " Narrow a parameter's own range instead."
            elif entries := vectors_among(axes).get(owner(name).rstrip("0123456789_")):
                mend = f" Name the whole vector, or one of {abridged(entries)}."
            document.reject(path, f"{quote(name)} is not an axis.{mend}")
        elif len(document.get(*path)) != 2:
            document.reject(path, "Give two entries: [min, max].")
        else:
            for axis in domain.columns_named(name):
                low, high = ranges.get(axis, (domain.low[axis], domain.high[axis]))
                if not domain.low[axis] <= low < high <= domain.high[axis]:
                    document.reject(
                        path,
                        f"{low:g} to {high:g} is not a part of this axis. Give a rising range "
                        f"within {domain.low[axis]:g} to {domain.high[axis]:g}.",
                    )
                    break
