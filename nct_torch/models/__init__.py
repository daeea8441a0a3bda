"""The public estimators, each a short recipe over the engine."""
