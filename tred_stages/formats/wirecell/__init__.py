"""The files of Wire-Cell."""
