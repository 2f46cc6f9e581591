"""Reading and rewriting jaxprs, and compiling each computation once."""
