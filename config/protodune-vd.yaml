# ProtoDUNE-VD, with the electronics of Wire-Cell's protodunevd/params.jsonnet.
# tred-stages run FILE -c protodune-vd --set detector.wires=protodunevd-wires-larsoft-v1.json.bz2
# It also needs a response.file. These are the electronics of the bottom drift, anodes 0 to 3.
# For the top drift, run again with v_min: 0, v_max: 2000, baseline: 1000 and gain: 11.

response:
  shaping: 2.2 # µs
readout:
  scheme: continuous
continuous:
  period: 0.5 # µs
  bits: 14
  v_min: 200 # mV
  v_max: 1600
  baseline: [1003.4, 1003.4, 507.7]
  gain: 7.8 # mV/fC
  post_gain: 1
