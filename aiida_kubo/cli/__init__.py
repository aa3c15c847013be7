"""The `aiida-kubo` command."""
