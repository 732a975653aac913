"""Compare a detector's muon hits with simulated ones, and fit the detector to them."""
