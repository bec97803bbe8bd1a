"""The commands that use a service. Each imports what it needs, so that `--help` is quick."""
