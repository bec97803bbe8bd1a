"""The parts of the loop for the form `fokker-planck`. docs/densities.md describes the method."""
