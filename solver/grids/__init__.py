"""Values on a regular grid: its nodes, its size, and its fast steps."""
