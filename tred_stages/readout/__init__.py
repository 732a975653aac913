"""Electronics: from induced current to hits."""
