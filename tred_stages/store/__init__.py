"""Our Zarr stores and their cache keys. No torch here."""
