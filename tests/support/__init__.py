"""What tests and benchmarks share: processes on private loopback ports, and clients."""
