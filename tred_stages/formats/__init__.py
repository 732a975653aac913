"""Other people's files, one module per format. No torch here."""
