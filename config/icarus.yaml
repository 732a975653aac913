# ICARUS, with the electronics of Wire-Cell's icarus/params.jsonnet.
# tred-stages run FILE -c icarus --set detector.wires=icarus-wires-dualanode-v5.json.bz2

response:
  amplifier: warm
  shaping: 1.3 # µs
readout:
  scheme: continuous
continuous:
  period: 0.4 # µs
  bits: 12
  v_min: 0.8 # mV
  v_max: 3300
  baseline: [1650, 1650, 322.3]
  gain: 14.9654 # mV/fC
  post_gain: 1
  droop: 1100 # µs
