"""Parsers of mesh files. They only read numbers and names: nothing in a file is ever run."""
