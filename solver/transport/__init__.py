"""Where a value comes from: characteristics, diffusion and walls."""
