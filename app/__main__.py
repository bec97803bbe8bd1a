"""`python -m app` is `nsl`."""

from app.cli import cli

cli(prog_name="nsl")
