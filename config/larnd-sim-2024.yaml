# The conventions of larnd-sim in October 2024: tred-stages run FILE -c larnd-sim-2024

transport:
  dune_converter: true # dE/dx and event numbers as its converter of ROOT files gives them
  skip_pdg: [] # neutrons ionise too
  max_delay: null
response:
  reach: 1 # pixels, whatever the table
readout:
  adc_rounding: round
export:
  timestamp_offset: 2 # µs
