# The conventions of today's larnd-sim: tred-stages run FILE -c larnd-sim-today

transport:
  skip_pdg: [2112, 22] # neutrons and photons
  max_delay: 30 # µs
response:
  reach: null # the table's width
readout:
  adc_rounding: floor
export:
  timestamp_offset: 0
