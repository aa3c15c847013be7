"""From models to results with units, error bars and warnings. Nothing here imports AiiDA."""
