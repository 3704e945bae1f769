"""Periodically driven closed systems: Floquet modes, and evolution over many periods."""
