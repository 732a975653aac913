"""Constants that fix how charge and current are laid out in blocks, and so in the stores."""

# The birth tick of charge that was born too far from the anode to need a birth cut.
NO_BIRTH = -(2**62)

# Ticks in a block of current, and in a run of charge that is transformed as one.
BLOCK_TICKS = 64

# The smooth, early part of a current is kept as its sums over this many ticks.
COARSE_TICKS = 16

# Coarse ticks in a block of that smooth part.
COARSE_BLOCK = 32
