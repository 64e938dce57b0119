"""Vector arithmetic for the kernels: the lane type, exp and log, triangular algebra and random numbers."""
