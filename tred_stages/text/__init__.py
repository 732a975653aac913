"""Reading the text that people save, whatever it describes."""
