"""Geant4's segments as edep-sim writes them, and as people convert them."""
