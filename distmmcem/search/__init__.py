"""Finding a good maximum and a good model: starts, racing, split and merge, the grid, screening."""
