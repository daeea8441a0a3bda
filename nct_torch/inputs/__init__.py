"""Turn users' tables, arrays and graphs into a checked `Study`. Start at `building.py`."""
