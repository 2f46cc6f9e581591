"""Results in words and tables, as text and as HTML."""
