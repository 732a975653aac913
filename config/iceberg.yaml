# ICEBERG, with the electronics of Wire-Cell's iceberg/params.jsonnet.
# tred-stages run FILE -c iceberg --set detector.wires=iceberg-wires-larsoft-v2.json.bz2

detector:
  drift_length: 32.9 # cm
response:
  shaping: 2.0 # µs
readout:
  scheme: continuous
continuous:
  period: 0.5 # µs
  bits: 14
  v_min: 0 # mV
  v_max: 1400
  baseline: [900, 900, 200]
  gain: 14 # mV/fC
  post_gain: 1
