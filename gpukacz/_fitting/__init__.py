"""The loops around the engine, each written once in array code."""
