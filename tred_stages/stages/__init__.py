"""The stage scripts: each reads stores, runs a module and writes a store."""
