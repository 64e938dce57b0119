"""The kinds of component. `base` has the protocol, which is all that the engine, the loop and the search know."""
