"""Conservative finite volumes with an implicit step, in up to three axes. See docs/grid.md."""
