"""Networks: their layers, their first weights and their growth."""
