"""Where a source or an output is: on this machine or at a URL, one file or many."""
