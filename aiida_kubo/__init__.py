"""The conductivity of a crystal at finite temperature, from CP2K and the Kubo formula."""

__version__ = "0.1.0"
