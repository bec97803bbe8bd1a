"""Checks that evaluate a problem's formulas at sampled points."""
