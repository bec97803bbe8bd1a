"""What can be asked of a density: its values, draws from it, integrals and marginals."""
