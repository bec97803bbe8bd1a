"""Refusals and advice at submission. Nothing here runs on a problem that is already stored."""
