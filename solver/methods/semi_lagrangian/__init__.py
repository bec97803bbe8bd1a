"""The parts of the method `nsl`: its targets, its fits and its choice of steps."""
