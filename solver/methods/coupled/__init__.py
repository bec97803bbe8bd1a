"""Nonlinear equations and coupled fields. All fields go through the loop in step."""
