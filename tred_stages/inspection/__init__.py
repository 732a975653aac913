"""What a file is and what it holds, for `tred-stages inspect`. No torch here."""
