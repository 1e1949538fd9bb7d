"""Solution files, figures and reports."""
