"""The parts of a Vlasov-Poisson solve: its field, its stages, and what the field adds to errors."""
