"""Caps on what one problem may ask for."""

import sys
from dataclasses import dataclass, fields


@dataclass(frozen=True)
class Limits:
    """Each default is far above real use, and low enough that a refusal comes within a second."""

    formula_length: int = 50_000
    """Characters in one formula."""
    formula_nesting: int = 200
    """Brackets, calls, signs and powers within one another."""
    formula_tokens: int = 30_000
    """Numbers, names and operators in all the formulas together."""
    formula_size: int = 10_000
    """Operations in one formula with its definitions expanded. Repeated parts count once."""
    total_formula_size: int = 50_000
    """The sum of those sizes over the fields of the problem."""
    table_calls: int = 200
    """Calls of tables in all the formulas together."""
    document_entries: int = 10_000
    """JSON values in the document, apart from the numbers in tables, vectors and matrices."""
    array_values: int = 400_000
    """Numbers in all vectors and matrices together: room for six of the largest matrices."""
    array_work: int = 500_000
    """Arithmetic at one point in a formula with vectors and matrices."""
    total_array_work: int = 20_000_000
    """Entries that are handled while the formulas with vectors and matrices are read."""
    network_weights: int = 100_000
    steps: int = 100_000
    points: int = 5_000_000
    saved_times: int = 1_000
    max_seconds: float = 86_400.0
    table_values: int = 2_000_000
    """Values in one table."""
    total_table_values: int = 8_000_000
    """Values in all tables together: room for three velocity components and one more field."""


UNLIMITED = Limits(**{field.name: sys.maxsize for field in fields(Limits)})
