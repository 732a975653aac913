# SBND, with the electronics of Wire-Cell's sbnd/params.jsonnet.
# tred-stages run FILE -c sbnd --set detector.wires=sbnd-wires-geometry-v0200.json.bz2

response:
  shaping: 2.2 # µs
readout:
  scheme: continuous
continuous:
  period: 0.5 # µs
  bits: 12
  v_min: 0 # mV
  v_max: 1800
  baseline: [879.5, 879.5, 286]
  gain: 14 # mV/fC
  post_gain: 1
  droop: 500 # µs
