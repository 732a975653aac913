"""Compare a detector's muon hits with simulated ones, and fit the detector to them.

Three words recur here. A *stretch* is a straight part of a measured muon track. A *twin* is a
simulated muon along the line of a stretch. A *figure* is a number that describes a sample of
stretches, such as its hits per cm.
"""
