"""What a sample says of single columns: their steps, their scales, and which are functions of others."""
