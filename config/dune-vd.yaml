# DUNE's vertical drift, with the electronics of Wire-Cell's dune-vd/params.jsonnet.
# tred-stages run FILE -c dune-vd --set detector.wires=dunevd10kt-1x6x6-3view30deg-wires-v1.json.bz2
# It also needs a response.file. Wire-Cell tabulates the pulse of the top electronics; here the
# cold amplifier's pulse stands in for it, at the 11 mV/fC that those parameters state.

detector:
  drift_length: 650 # cm
readout:
  scheme: continuous
continuous:
  period: 0.5 # µs
  bits: 12
  v_min: 0 # mV
  v_max: 2000
  baseline: [900, 900, 200]
  gain: 11 # mV/fC
  post_gain: 1
