"""What the tolerance means, and how the error of a solution is estimated."""
