"""Arrays in, arrays out, in eV and Å. Nothing here reads a file or imports AiiDA."""
