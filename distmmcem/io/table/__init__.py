"""The result of reading: rows of numbers, and what gives results the form of the input."""
