"""What comes after a fit: results for each row, and the bootstrap."""
