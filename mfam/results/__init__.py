"""The fit: labels, tables and display."""
