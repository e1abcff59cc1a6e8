"""One adapter for each array library. All sit above the engine, and load on first use."""
