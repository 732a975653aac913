"""Files of any kind: reading text, writing in one step, and digests. No torch here."""
