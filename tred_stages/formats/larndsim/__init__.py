"""The files of larnd-sim and of the LArPix tools."""
