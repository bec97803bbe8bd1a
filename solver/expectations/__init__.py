"""Means over random paths, which solve the backward equation at single points."""
