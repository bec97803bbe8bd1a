"""Densities in open space: networks of log u, and the particles that they are fitted at."""
