"""A module or a folder for each format. Each says what columns its source has, and how to get them."""
