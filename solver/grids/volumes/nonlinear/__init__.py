"""The finite volumes of equations that depend on their solution, or on other fields."""
