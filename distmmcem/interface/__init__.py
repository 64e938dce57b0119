"""What the public classes share: their data arguments, their fitted attributes and their pickles."""
