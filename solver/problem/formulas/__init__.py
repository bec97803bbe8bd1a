"""Formulas: text becomes terms (`syntax`), a graph (`scope`), then instructions (`program`)."""
