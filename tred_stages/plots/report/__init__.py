"""`report.html`: one page about one result, which opens offline. No torch here."""
