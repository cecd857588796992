"""The HTTP service: routes, settings, metrics and the store of cells."""
