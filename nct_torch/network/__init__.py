"""The sparse network, and the neighbourhoods, statistics and communities derived from it."""
