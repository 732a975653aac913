"""What a detector is: TPC boxes, readout planes, electronics and presets. No torch here."""
