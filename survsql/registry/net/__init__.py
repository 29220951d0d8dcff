"""Net, relative and expected survival."""
