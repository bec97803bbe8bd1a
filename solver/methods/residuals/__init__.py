"""What the methods that work on the equation's residual share."""
