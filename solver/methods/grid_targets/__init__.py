"""Networks fitted to the finite-volume grid: `"targets": "grid"`."""
