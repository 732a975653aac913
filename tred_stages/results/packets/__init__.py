"""Hits as the LArPix packets that ndlar_flow reads. No torch here."""
