"""Where to put points, and what each then weighs."""
