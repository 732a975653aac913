"""Our Zarr stores: writing, checking, keys, and each stage's layout."""
