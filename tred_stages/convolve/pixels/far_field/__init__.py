"""What drifting charge induces on the pads beyond the response's table.

In this folder lengths are in pitches, from the anode's low corner, and times are in ticks.
"""
