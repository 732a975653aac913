"""What the physics modules share: tables, random numbers, block layout, devices and memory."""
