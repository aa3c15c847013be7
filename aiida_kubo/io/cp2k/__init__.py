"""CP2K run folders in, tight-binding models out."""
