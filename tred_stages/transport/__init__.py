"""From deposited energy to diffused charge at the response plane."""
