"""CP2K runs and trajectories in, tight-binding models out. Nothing here imports AiiDA."""
