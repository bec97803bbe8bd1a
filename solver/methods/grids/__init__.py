"""The parts of the method `grid`: its steps, its error estimate and its choice of resolution."""
