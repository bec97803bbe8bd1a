"""What can be asked of a solution, and the formats of the answers. It knows no HTTP."""
