"""Other libraries' loops with our pieces, and our loop with their projectors."""
