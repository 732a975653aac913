"""What made a result."""

from importlib import metadata

__version__ = "0.1.0"


def versions() -> dict[str, str]:
    """Ours, and those of the libraries that shape a result."""
    libraries = ("torch", "numpy", "zarr", "h5py")
    return {"tred-stages": __version__} | {name: metadata.version(name) for name in libraries}
