"""The electric field of the Vlasov-Poisson system, and the characteristics that it bends."""
