"""Passes over the blocks of a table: the graph, the tree merge, and what stays in memory."""
