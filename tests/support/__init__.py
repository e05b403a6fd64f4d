"""What the tests, the fault run and the benchmark share: real servers and clients on loopback."""
