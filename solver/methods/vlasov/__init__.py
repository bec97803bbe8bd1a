"""The Vlasov-Poisson system (section 4.6 of the paper), whose flow comes from its solution."""

from solver.methods.vlasov.loop import VlasovPoisson

__all__ = ["VlasovPoisson"]
