# The conventions of today's larnd-sim: tred-stages run FILE -c larnd-sim-today

transport:
  dune_converter: true # dE/dx and event numbers as its converter of ROOT files gives them
  skip_pdg: [2112, 22] # neutrons and photons
  max_delay: 30 # µs
response:
  reach: null # the table's width
readout:
  adc_rounding: floor
light:
  table_order: bottom_up # as its tables and ndlar_flow's maps have it since November 2025
export:
  timestamp_offset: 0
