"""Symmetric matrices that are not saved as plain tables: triplets, triangles, one column, relationship files."""
