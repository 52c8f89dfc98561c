"""Matrix files, one module a format."""
