"""Least squares: from points and targets to weights."""
